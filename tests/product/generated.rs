//! Files that are generated and committed. `UPDATE_GENERATED=1` writes them again.

#[track_caller]
pub(crate) fn assert_current(path: &str, expected: &str) {
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        std::fs::write(path, expected).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == expected, "{path} is out of date");
}

/// The code is committed so that building needs no code generator.
#[test]
fn the_wire_types_match_the_schema() {
    let out = tempfile::tempdir().unwrap();
    let schema = protox::compile(["report.proto", "catch_up.proto"], ["proto"]);
    prost_build::Config::new().out_dir(out.path()).compile_fds(schema.unwrap()).unwrap();
    let code = std::fs::read_to_string(out.path().join("hashbeat.v1.rs")).unwrap();
    let note = "// From proto/, by `UPDATE_GENERATED=1 cargo test --test product generated`.\n";
    assert_current("crates/verifier/src/report/wire.rs", &format!("{note}{code}"));
}
