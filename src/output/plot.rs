//! Line plots as SVG.

use anyhow::{Result, ensure};
use hashbeat_subscriber::Depths;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::axis::Axis;
pub(crate) use super::axis::Scale;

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
const FONT: (&str, u32) = ("sans-serif", 15);

pub(crate) type Point = (f64, f64);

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

    pub(crate) fn six_block_rule(&mut self) {
        self.curve("six-block rule", [(6.0, 0.0), (6.0, 1.0)]);
    }

    pub(crate) fn band(&mut self, lows: Vec<Point>, highs: Vec<Point>) {
        self.band = self.placed(lows.into_iter().chain(highs.into_iter().rev()));
    }

    fn placed(&self, points: impl IntoIterator<Item = Point>) -> Vec<Point> {
        let [(_, x_scale), (_, y_scale)] = self.axes;
        let placed = points.into_iter().map(|(x, y)| (x_scale.place(x), y_scale.place(y)));
        placed.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
    }

    pub(crate) fn to_svg(&self) -> Result<String> {
        let mut svg = String::new();
        self.draw(&SVGBackend::with_string(&mut svg, (900, 440)).into_drawing_area())?;
        Ok(svg)
    }

    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<()> {
        let points = || self.curves.iter().flat_map(|(_, points)| points).chain(&self.band);
        ensure!(points().next().is_some(), "there is nothing to plot");
        let [(x_title, x_scale), (y_title, y_scale)] = self.axes;
        let x_axis = Axis::around(points().map(|(x, _)| *x), x_scale);
        let y_axis = Axis::around(points().map(|(_, y)| *y), y_scale);

        area.fill(&WHITE)?;
        let (area, legend) = area.titled(&self.title, ("sans-serif", 21))?.split_horizontally(680);
        let mut chart = ChartBuilder::on(&area)
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(96)
            .build_cartesian_2d(x_axis, y_axis)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(FONT)
            .x_desc(x_title)
            .y_desc(y_title)
            .draw()?;
        chart.draw_series([Polygon::new(self.band.clone(), COLOURS[0].mix(0.2))])?;
        // The band of a single estimate has no width.
        if let [low, high] = self.band[..] {
            chart
                .draw_series(LineSeries::new([low, high], COLOURS[0].mix(0.2).stroke_width(12)))?;
        }
        for (index, (label, points)) in self.curves.iter().enumerate() {
            let width = if index < COLOURS.len() { 2 } else { 4 };
            let style = COLOURS[index % COLOURS.len()].stroke_width(width);
            chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            if let [point] = points[..] {
                chart.draw_series([Circle::new(point, 4, style.filled())])?;
            }
            let y = 26 + 22 * index as i32;
            legend.draw(&PathElement::new([(0, y), (22, y)], style))?;
            legend.draw(&Text::new(label.as_str(), (28, y - 6), FONT))?;
        }
        Ok(())
    }
}
