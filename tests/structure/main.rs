//! Rules on the shape of the workspace's source. Each is also tried on made-up crates that break it.

mod cycles;
mod headless;
mod mentions;
mod modules;
mod names;
mod portability;
mod test_code;
mod workspace;

use nsdb_tests::repository;

use workspace::members;

#[track_caller]
fn assert_none(rule: &str, faults: impl Iterator<Item = String>) {
    let faults: Vec<String> = faults.collect();
    assert!(faults.is_empty(), "{rule}:\n\n{}\n", faults.join("\n"));
}

#[test]
fn no_crate_has_a_module_cycle() {
    let members = members(repository(), |_| true);
    assert_none(
        "sibling modules may not depend on each other",
        members.iter().flat_map(cycles::check),
    );
}

#[test]
fn only_arch_modules_name_the_processor() {
    let products = members(repository(), |directory| directory != "tests");
    assert_none("these belong in an `arch` module", products.iter().flat_map(portability::check));
}

#[test]
fn the_debugger_has_no_terminal() {
    let debugger = members(repository(), |directory| directory == "debugger").pop();
    assert_eq!(
        debugger.is_some(),
        repository().join("debugger/Cargo.toml").exists(),
        "`debugger` is not a member of the workspace"
    );
    assert_none("these belong in a front end", debugger.iter().flat_map(headless::check));
}
