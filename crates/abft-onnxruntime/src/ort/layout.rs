//! Holds our declarations to ONNX Runtime's header.

use super::api::{CONSTANTS, FIELDS, OrtApi, OrtEpApi};
use std::io::Write;
use std::process::{Command, Stdio};

#[test]
#[ignore = "it needs ONNX Runtime's headers in $ABFT_ONNXRUNTIME_INCLUDE, as `cargo xtask ci onnx` gives them"]
fn the_declarations_match_the_header() {
    let tables = [("OrtApi", OrtApi::SLOTS), ("OrtEpApi", OrtEpApi::SLOTS)];
    let slots = tables.iter().flat_map(|(table, slots)| {
        slots.iter().map(|(name, slot)| (*table, *name, slot * size_of::<usize>()))
    });
    let fields = slots.chain(FIELDS.iter().copied().filter(|it| !it.1.starts_with('_')));
    let facts = fields.map(|(of, field, offset)| format!("offsetof({of}, {field}) == {offset}"));
    let facts = facts.chain(CONSTANTS.iter().map(|(name, value)| format!("{name} == {value}")));
    let source = String::from_iter(facts.map(|fact| format!("static_assert({fact});\n")));

    let mut compiler = Command::new(std::env::var_os("CXX").unwrap_or("g++".into()));
    compiler.args(
        "-std=c++17 -fsyntax-only -x c++ - -include cstddef -include onnxruntime_c_api.h -I"
            .split(' '),
    );
    compiler.arg(std::env::var_os("ABFT_ONNXRUNTIME_INCLUDE").unwrap());
    let mut child = compiler.stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(source.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success());
}
