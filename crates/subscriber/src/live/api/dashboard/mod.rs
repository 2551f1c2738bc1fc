//! The dashboard's files, which are built into the binary.

/// Returns a file's route, its content type and its text.
macro_rules! file {
    ($name:literal, $content_type:literal) => {
        (concat!("/", $name), $content_type, include_str!($name))
    };
}

pub(super) const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    file!("dashboard.css", "text/css"),
    file!("icon.svg", "image/svg+xml"),
    file!("api.js", "text/javascript"),
    file!("chain.js", "text/javascript"),
    file!("chart.js", "text/javascript"),
    file!("dashboard.js", "text/javascript"),
    file!("evidence.js", "text/javascript"),
    file!("network.js", "text/javascript"),
    file!("orders.js", "text/javascript"),
    file!("text.js", "text/javascript"),
];
