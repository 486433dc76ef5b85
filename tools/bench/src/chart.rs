//! Bar charts, as SVG. Their words are this crate's own, so none needs escaping.

const COLOURS: [&str; 3] = ["#0072b2", "#e69f00", "#999999"];
const WIDTH: usize = 720;
/// Where the bars start, and the length of the longest.
const LEFT: usize = 270;
const LONGEST: f64 = 380.0;
const ROW: usize = 18;

/// Draws groups of bars, one for each of `series`, on a scale that starts at zero.
pub fn bars(
    title: &str,
    series: &[&str],
    groups: &[(String, Vec<f64>)],
    decimals: usize,
) -> String {
    let text = |x: usize, y: usize, style: &str, words: &str| {
        format!("<text x='{x}' y='{}'{style}>{words}</text>\n", y + 12)
    };
    let bar = |x: usize, y: usize, length: usize, index: usize| {
        let colour = COLOURS[index % COLOURS.len()];
        format!("<rect x='{x}' y='{y}' width='{length}' height='{}' fill='{colour}'/>\n", ROW - 3)
    };
    let mut body = text(10, 10, " font-weight='bold'", title);
    for (index, name) in series.iter().enumerate() {
        let x = 10 + 230 * index;
        body += &(bar(x, 36, ROW - 3, index) + &text(x + 22, 36, "", name));
    }
    let most = groups.iter().flat_map(|group| &group.1).fold(f64::MIN_POSITIVE, |a, &b| a.max(b));
    let mut y = 68;
    for (name, values) in groups {
        body += &text(LEFT - 10, y + (values.len() - 1) * ROW / 2, " text-anchor='end'", name);
        for (index, value) in values.iter().enumerate() {
            let length = (value / most * LONGEST) as usize;
            body += &bar(LEFT, y, length, index);
            body += &text(LEFT + length + 6, y, "", &format!("{value:.decimals$}"));
            y += ROW;
        }
        y += ROW / 2;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{y}' \
         font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
