//! Dot charts as SVG: one row for each label, one dot for each series.

use anyhow::{Context, Result};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// Colours that stay apart for colour-blind readers.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

/// A name, and a value or none for each label of the chart.
pub type Series = (String, Vec<Option<f64>>);

/// A chart.
#[derive(Debug)]
pub struct Chart<'a> {
    /// The heading.
    pub title: &'a str,
    /// What the values are.
    pub axis: &'a str,
    /// The rows, from the top.
    pub labels: Vec<String>,
    /// Up to four.
    pub series: Vec<Series>,
}

impl Chart<'_> {
    /// Writes `docs/reference/img/{name}.svg`, and returns the Markdown that shows it.
    pub fn save(&self, name: &str) -> Result<String> {
        let folder = crate::root().join("docs/reference/img");
        std::fs::create_dir_all(&folder)?;
        let path = folder.join(format!("{name}.svg"));
        let rows = self.labels.len() as f64;
        let area = SVGBackend::new(&path, (820, 130 + 17 * rows as u32)).into_drawing_area();
        area.fill(&WHITE)?;
        let values = self.series.iter().flat_map(|(_, values)| values.iter().flatten().copied());
        let (low, high) =
            values.fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(x), high.max(x)));
        let (low, high) = (low - 0.04 * (high - low), high + 0.04 * (high - low));
        let label_width = 20 + 7 * self.labels.iter().map(String::len).max().unwrap_or(0) as i32;
        let font = |size: u32, side| {
            ("sans-serif", size).into_text_style(&area).pos(Pos::new(side, VPos::Center))
        };

        area.draw_text(self.title, &font(20, HPos::Center), (410, 18))?;
        let mut chart = ChartBuilder::on(&area)
            .margin_top(76)
            .margin_left(label_width)
            .margin_right(30)
            .x_label_area_size(46)
            .build_cartesian_2d(low..high, rows - 0.5..-0.5)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh().disable_y_axis().max_light_lines(0).bold_line_style(BLACK.mix(0.12));
        mesh.x_desc(self.axis).label_style(("sans-serif", 15)).draw()?;
        for (row, label) in self.labels.iter().enumerate() {
            let (x, y) = chart.backend_coord(&(low, row as f64));
            area.draw_text(label, &font(15, HPos::Right), (x - 8, y))?;
            chart.draw_series([PathElement::new(
                [(low, row as f64), (high, row as f64)],
                BLACK.mix(0.06),
            )])?;
        }
        let mut legend = label_width;
        for (index, ((name, values), colour)) in self.series.iter().zip(COLOURS).enumerate() {
            // Rings and discs alternate, so that equal values stay visible.
            let (size, style) =
                if index % 2 == 0 { (3, colour.filled()) } else { (5, colour.stroke_width(2)) };
            let dots =
                values.iter().enumerate().filter_map(|(row, value)| Some(((*value)?, row as f64)));
            chart.draw_series(dots.map(|at| Circle::new(at, size, style)))?;
            area.draw(&Circle::new((legend, 44), size, style))?;
            area.draw_text(name, &font(15, HPos::Left), (legend + 10, 44))?;
            legend += 36 + 7 * name.len() as i32;
        }
        area.present().with_context(|| format!("writing {}", path.display()))?;
        Ok(format!("![{}](img/{name}.svg)\n", self.title))
    }
}
