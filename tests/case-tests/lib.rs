//! Makes a named test of each case in `testdata/cases`.
//!
//! `build.rs` could list them too, but then every edit of a case would compile the library again.

use std::path::Path;
use std::{env, fs};

use proc_macro::TokenStream;

/// `area!("rc-files")` is a module `rc_files`, whose tests call `check("rc-files", NAME)` beside it.
#[proc_macro]
pub fn area(name: TokenStream) -> TokenStream {
    let area = name.to_string().replace('"', "");
    let path = Path::new(&env::var("CARGO_MANIFEST_DIR").unwrap()).join(format!("testdata/cases/{area}.txt"));
    let text = fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let tests: String = format!("\n{text}").split("\n=== ").skip(1).map(|case| test(&area, case)).collect();
    // Including the file tells Cargo to watch it.
    let module = format!("mod {} {{ const _: &str = include_str!({path:?}); {tests} }}", identifier(&area));
    module.parse().unwrap()
}

fn test(area: &str, case: &str) -> String {
    let mut header = case.lines().take_while(|line| !line.starts_with("-- "));
    let name = header.next().unwrap();
    let reason_to_ignore = header.find_map(|line| match line {
        "$ beside_bazel" | "tools: bazel" => Some("needs real Bazel".to_owned()),
        _ => line.strip_prefix("fails: ").map(|reason| format!("known to fail: {reason}")),
    });
    let ignore = reason_to_ignore.map(|reason| format!("#[ignore = {reason:?}]")).unwrap_or_default();
    format!("#[test] {ignore} fn {}() {{ super::check({area:?}, {name:?}) }}", identifier(name))
}

fn identifier(name: &str) -> String {
    let prefix = if name.starts_with(|first: char| first.is_ascii_digit()) { "_" } else { "r#" };
    prefix.to_owned() + &name.to_lowercase().replace(|letter: char| !letter.is_ascii_alphanumeric(), "_")
}
