//! Sides that take turns, and the table of how they did.

use crate::path::Plan;
use crate::workload::Workload;
use crate::{median, spread};

/// Each side's rates, in commands a second: by workload, by side, by round.
pub struct Contest<'a> {
    plan: &'a Plan,
    sides: Vec<&'a str>,
    rates: Vec<Vec<Vec<f64>>>,
}

impl<'a> Contest<'a> {
    /// Has the sides run each workload one after another, in every round. The last is the rival.
    pub fn hold(
        plan: &'a Plan,
        sides: &[&'a str],
        mut rate: impl FnMut(usize, &Workload) -> f64,
    ) -> Self {
        let mut rates = vec![vec![Vec::new(); sides.len()]; plan.loads.len()];
        for _ in 0..plan.rounds {
            for (load, rates) in plan.loads.iter().zip(&mut rates) {
                rates.iter_mut().enumerate().for_each(|(side, it)| it.push(rate(side, load)));
            }
        }
        Self { plan, sides: sides.to_vec(), rates }
    }

    /// One side's rate over the rival's, in each round.
    fn ratios(&self, load: usize, side: usize) -> impl Iterator<Item = f64> + Clone {
        let rates = &self.rates[load];
        rates[side].iter().zip(&rates[self.sides.len() - 1]).map(|(ours, theirs)| ours / theirs)
    }

    pub fn print(&self, title: &str) {
        let (ours, rival) = self.sides.split_at(self.sides.len() - 1);
        println!("\n{title}: median (lowest to highest) of {} rounds\n", self.plan.rounds);
        let ours: String = ours.iter().map(|side| format!(" {side} | Ratio |")).collect();
        println!("| Workload | {} |{ours}", rival[0]);
        println!("|---|{}", "--:|".repeat(2 * self.sides.len() - 1));
        for (index, (load, rates)) in self.plan.loads.iter().zip(&self.rates).enumerate() {
            let (scale, unit) = load.unit();
            let cell = |side: usize| spread(rates[side].iter().map(|rate| rate * scale), 0);
            print!("| {load}, {unit} | {} |", cell(rates.len() - 1));
            for side in 0..rates.len() - 1 {
                print!(" {} | {} |", cell(side), spread(self.ratios(index, side), 2));
            }
            println!();
        }
    }

    /// Draws the median ratios.
    pub fn chart(&self, title: &str) -> String {
        let sides = 0..self.sides.len();
        let groups = self.plan.loads.iter().enumerate().map(|(index, load)| {
            (load.to_string(), sides.clone().map(|it| median(self.ratios(index, it))).collect())
        });
        crate::chart::bars(title, &self.sides, &groups.collect::<Vec<_>>(), 2)
    }
}
