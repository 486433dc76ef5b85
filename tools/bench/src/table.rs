//! Sides that take turns, and the table of how they did.

use crate::plan::Plan;
use crate::workload::Workload;
use crate::{median, spread};

/// How the sides did at one workload.
pub struct Row {
    load: &'static Workload,
    /// Commands a second: by side, by round.
    rates: Vec<Vec<f64>>,
}

impl Row {
    pub fn new(load: &'static Workload, sides: usize) -> Self {
        Self { load, rates: vec![Vec::new(); sides] }
    }

    /// Adds a side's rate in the next round.
    pub fn record(&mut self, side: usize, rate: f64) {
        self.rates[side].push(rate);
    }

    fn play_round(&mut self, rate: &mut impl FnMut(usize, &Workload) -> f64) {
        for side in 0..self.rates.len() {
            self.record(side, rate(side, self.load));
        }
    }

    /// One side's rate over the last side's, in each round.
    fn ratios(&self, side: usize) -> impl Iterator<Item = f64> + Clone {
        let rival = &self.rates[self.rates.len() - 1];
        self.rates[side].iter().zip(rival).map(|(ours, theirs)| ours / theirs)
    }
}

/// The last side is the rival, with which the others are compared.
pub struct Contest<'a> {
    sides: Vec<&'a str>,
    rounds: u32,
    rows: Vec<Row>,
}

impl<'a> Contest<'a> {
    fn new(plan: &Plan, sides: &[&'a str]) -> Self {
        let rows = plan.loads.iter().map(|load| Row::new(load, sides.len())).collect();
        Self { sides: sides.to_vec(), rounds: plan.rounds, rows }
    }

    /// Has the sides run each workload one after another, in every round.
    pub fn hold(
        plan: &Plan,
        sides: &[&'a str],
        mut rate: impl FnMut(usize, &Workload) -> f64,
    ) -> Self {
        let mut contest = Self::new(plan, sides);
        for _ in 0..plan.rounds {
            for row in &mut contest.rows {
                row.play_round(&mut rate);
            }
        }
        contest
    }

    /// The same for data on disk, where writes change the layout that later commands meet. Each
    /// workload has all its rounds at once: the reads first, and the random writes last.
    pub fn hold_reads_first(
        plan: &Plan,
        sides: &[&'a str],
        mut rate: impl FnMut(usize, &Workload) -> f64,
    ) -> Self {
        let mut contest = Self::new(plan, sides);
        let mut rows = Vec::from_iter(&mut contest.rows);
        rows.sort_by_key(|row| (!row.load.is_read(), row.load.is_random()));
        for row in rows {
            for _ in 0..plan.rounds {
                row.play_round(&mut rate);
            }
        }
        contest
    }

    /// Adds a row that was measured apart, with the same sides and rounds.
    pub fn add(&mut self, row: Row) {
        self.rows.push(row);
    }

    /// The first side's results beside those of `rival` alone.
    pub fn against(&self, rival: usize) -> Self {
        let narrow = |row: &Row| Row {
            load: row.load,
            rates: vec![row.rates[0].clone(), row.rates[rival].clone()],
        };
        Self {
            sides: vec![self.sides[0], self.sides[rival]],
            rounds: self.rounds,
            rows: self.rows.iter().map(narrow).collect(),
        }
    }

    pub fn print(&self, title: &str) {
        let (ours, rival) = self.sides.split_at(self.sides.len() - 1);
        println!("\n{title}: median (lowest to highest) of {} rounds\n", self.rounds);
        let headings: String = ours.iter().map(|side| format!(" {side} | Ratio |")).collect();
        println!("| Workload | {} |{headings}", rival[0]);
        println!("|---|{}", "--:|".repeat(2 * self.sides.len() - 1));
        for row in &self.rows {
            let (scale, unit) = row.load.unit();
            let cell = |side: usize| spread(row.rates[side].iter().map(|rate| rate * scale), 0);
            print!("| {}, {unit} | {} |", row.load, cell(ours.len()));
            for side in 0..ours.len() {
                print!(" {} | {} |", cell(side), spread(row.ratios(side), 2));
            }
            println!();
        }
    }

    /// Draws the median ratios.
    pub fn chart(&self, title: &str) -> String {
        let sides = 0..self.sides.len();
        let groups = self.rows.iter().map(|row| {
            (row.load.to_string(), sides.clone().map(|side| median(row.ratios(side))).collect())
        });
        crate::chart::bars(title, &self.sides, &groups.collect::<Vec<_>>(), 2)
    }
}
