//! Draws pairs of times as an SVG bar chart.

use std::fmt::Write;

/// Each row is a case, our time, the best peer's name and its time. Each has a scale of its own.
pub fn svg(rows: &[(String, f64, &str, f64)]) -> String {
    const ROW: usize = 44;
    let height = rows.len() * ROW + 40;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 860 {height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='860' height='{height}' fill='white'/>\n\
         <text x='10' y='20' font-weight='bold'>mochi and the fastest peer at 50 ms and 200 Mbit/s; shorter is better</text>\n"
    );
    for (index, (case, ours, peer, theirs)) in rows.iter().enumerate() {
        let top = 34 + index * ROW;
        writeln!(svg, "<text x='320' y='{}' text-anchor='end'>{}</text>", top + 21, case.replace('`', "")).unwrap();
        for (y, name, time, colour) in [(top, "mochi", ours, "#1f7a5a"), (top + 17, *peer, theirs, "#a9b0b8")] {
            let width = time / ours.max(*theirs) * 330.0;
            writeln!(svg, "<rect x='330' y='{y}' width='{width:.1}' height='15' fill='{colour}'/>").unwrap();
            writeln!(svg, "<text x='{:.1}' y='{}'>{time:.0} ms {name}</text>", 336.0 + width, y + 12).unwrap();
        }
    }
    svg + "</svg>\n"
}
