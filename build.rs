//! Tells the linker to keep start-up code together.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // Most of an idle broker's memory is mapped code. lld would leave each of Luau's static
    // initializers beside the rest of its file, and running them would map all of Luau.
    if std::env::var("TARGET").is_ok_and(|target| target == "x86_64-unknown-linux-gnu") {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,keep-text-section-prefix");
    }
}
