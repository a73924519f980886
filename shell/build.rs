//! Compiles the sample server of `nsdb demo`, with the C compiler that Rust links with anyway.

use std::env;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=src/demo/shop.c");
    let program = Path::new(&env::var("OUT_DIR").expect("cargo sets OUT_DIR")).join("shop");
    let directory =
        Path::new(&env::var("CARGO_MANIFEST_DIR").expect("cargo sets it")).join("src/demo");
    let is_static =
        env::var("CARGO_CFG_TARGET_FEATURE").is_ok_and(|features| features.contains("crt-static"));
    let status = Command::new(cc::Build::new().get_compiler().path())
        .current_dir(&directory)
        .args(["-g", "-O2", "-pthread", "shop.c", "-o"])
        .arg(program)
        .arg(format!("-fdebug-prefix-map={}=/nsdb-demo", directory.display()))
        .args(is_static.then_some("-static"))
        .status()
        .expect("a C compiler is needed to build the demo's server");
    assert!(status.success(), "the demo's server did not compile");
}
