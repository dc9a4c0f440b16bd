//! Keeps the library loaded for good. ONNX Runtime closes it with the options that registered it,
//! while sessions and the destructors of thread-local memory still need its code.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    }
}
