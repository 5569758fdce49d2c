//! Draws coverage at k.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::score::Scores;

/// Blue and orange stay distinct under the common kinds of colour blindness.
const COLOURS: [RGBColor; 2] = [RGBColor(0, 114, 178), RGBColor(213, 94, 0)];
const FONT: &str = "sans-serif";

/// An SVG with a panel for lines and one for branches, and a curve in each for every named run.
pub fn coverage_at_k(runs: &[(&str, &Scores)]) -> Result<String> {
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (880, 360)).into_drawing_area();
        page.fill(&WHITE)?;
        let (left, right) = page.split_horizontally(440);
        panel(&left, "Line coverage", runs, |s| &s.line_at_k)?;
        panel(&right, "Branch coverage", runs, |s| &s.branch_at_k)?;
        page.present()?;
    }
    Ok(svg)
}

fn panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    title: &str,
    runs: &[(&str, &Scores)],
    curve: fn(&Scores) -> &[f64],
) -> Result<()> {
    let steps = runs.iter().map(|(_, scores)| curve(scores).len()).max();
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 20))
        .margin(16)
        .x_label_area_size(40)
        .y_label_area_size(48)
        .build_cartesian_2d(1..steps.unwrap_or_default().max(2), 0.0..100.0)?;
    chart
        .configure_mesh()
        // Asking for no minor lines at all sends plotters into an endless loop.
        .max_light_lines(1)
        .label_style((FONT, 14))
        .x_desc("steps (k)")
        .y_desc("percent")
        .y_label_formatter(&|percent| format!("{percent:.0}"))
        .draw()?;
    for ((name, scores), colour) in runs.iter().zip(COLOURS.iter().cycle()) {
        let style = colour.filled().stroke_width(2);
        let points = (1..).zip(curve(scores).iter().copied());
        chart
            .draw_series(LineSeries::new(points, style).point_size(3))?
            .label(*name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::LowerRight)
        .label_font((FONT, 14))
        .background_style(WHITE)
        .draw()?;
    Ok(())
}
