//! Line plots as SVG.

use anyhow::{Result, ensure};
use hashbeat_subscriber::internal::Depths;
use hashbeat_subscriber::{HashRate, Probability};
use plotters::prelude::*;

/// Okabe and Ito's colours, which people with colour blindness can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(70, 70, 70),
];
/// Smaller probabilities are drawn at this one.
const LOG_FLOOR: f64 = 1e-7;

type Point = (f64, f64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scale {
    Number,
    LogNumber,
    Percent,
    LogPercent,
    Rate,
    /// Seconds since 1970.
    Date,
}

impl Scale {
    fn is_log(self) -> bool {
        matches!(self, Self::LogNumber | Self::LogPercent)
    }

    fn place(self, value: f64) -> f64 {
        if self.is_log() { value.max(LOG_FLOOR).log10() } else { value }
    }

    fn label(self, place: f64) -> String {
        let value = if self.is_log() { 10f64.powf(place) } else { place };
        match self {
            Self::Number => ((value * 1000.0).round() / 1000.0).to_string(),
            Self::LogNumber => format!("{value:.0}"),
            Self::Percent | Self::LogPercent => {
                Probability::saturating(value * (1.0 + 1e-9)).to_string()
            }
            Self::Rate => HashRate::from_hashes_per_second(value).to_string(),
            Self::Date => jiff::Timestamp::from_second(value as i64)
                .map(|time| time.strftime("%F").to_string())
                .unwrap_or_default(),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Plot {
    title: String,
    axes: [(&'static str, Scale); 2],
    curves: Vec<(String, Vec<Point>)>,
    /// An outline to shade in the first curve's colour.
    band: Vec<Point>,
}

impl Plot {
    pub(crate) fn new(
        title: impl Into<String>,
        x: (&'static str, Scale),
        y: (&'static str, Scale),
    ) -> Self {
        Self { title: title.into(), axes: [x, y], curves: Vec::new(), band: Vec::new() }
    }

    pub(crate) fn of_depths(title: impl Into<String>) -> Self {
        Self::new(title, ("depth", Scale::LogNumber), ("payments released", Scale::Percent))
    }

    pub(crate) fn curve(&mut self, label: impl ToString, points: impl IntoIterator<Item = Point>) {
        let points = self.placed(points);
        self.curves.push((label.to_string(), points));
    }

    /// Adds the share released by each depth, as steps.
    pub(crate) fn depth_curve(&mut self, label: impl ToString, depths: &Depths) {
        let mut before = 0.0;
        let steps = depths.cumulative().into_iter().flat_map(|(depth, share)| {
            [(depth.into(), std::mem::replace(&mut before, share)), (depth.into(), share)]
        });
        self.curve(label, steps);
    }

    pub(crate) fn band(
        &mut self,
        lows: impl Iterator<Item = Point>,
        highs: impl DoubleEndedIterator<Item = Point>,
    ) {
        self.band = self.placed(lows.chain(highs.rev()));
    }

    fn placed(&self, points: impl IntoIterator<Item = Point>) -> Vec<Point> {
        let [(_, x_scale), (_, y_scale)] = self.axes;
        let placed = points.into_iter().map(|(x, y)| (x_scale.place(x), y_scale.place(y)));
        placed.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
    }

    pub(crate) fn to_svg(&self) -> Result<String> {
        let points = || self.curves.iter().flat_map(|(_, points)| points).chain(&self.band);
        ensure!(points().next().is_some(), "there is nothing to plot");
        let range = |coordinate: fn(&Point) -> f64| {
            let (low, high) = points()
                .map(coordinate)
                .fold((f64::MAX, f64::MIN), |(low, high), at| (low.min(at), high.max(at)));
            let margin = if high > low { (high - low) / 50.0 } else { 0.05 * low.abs().max(1.0) };
            low - margin..high + margin
        };
        let [(x_title, x_scale), (y_title, y_scale)] = self.axes;
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (900, 440)).into_drawing_area();
            area.fill(&WHITE)?;
            let (area, legend) =
                area.titled(&self.title, ("sans-serif", 21))?.split_horizontally(680);
            let mut chart = ChartBuilder::on(&area)
                .margin(14)
                .x_label_area_size(44)
                .y_label_area_size(96)
                .build_cartesian_2d(range(|point| point.0), range(|point| point.1))?;
            let x_label = |x: &f64| x_scale.label(*x);
            let y_label = |y: &f64| y_scale.label(*y);
            (chart
                .configure_mesh()
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.1))
                .x_labels(7)
                .y_labels(7))
            .label_style(("sans-serif", 15))
            .x_desc(x_title)
            .y_desc(y_title)
            .x_label_formatter(&x_label)
            .y_label_formatter(&y_label)
            .draw()?;
            chart.draw_series([Polygon::new(self.band.clone(), COLOURS[0].mix(0.2))])?;
            for (index, (label, points)) in self.curves.iter().enumerate() {
                let style = COLOURS[index % COLOURS.len()].stroke_width(if index < COLOURS.len() {
                    2
                } else {
                    4
                });
                chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
                let y = 26 + 22 * index as i32;
                legend.draw(&PathElement::new([(0, y), (22, y)], style))?;
                legend.draw(&Text::new(label.as_str(), (28, y - 6), ("sans-serif", 15)))?;
            }
        }
        Ok(svg)
    }
}
