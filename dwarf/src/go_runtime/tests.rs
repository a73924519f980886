use super::table::runs;
use super::*;

#[test]
fn a_table_of_values_starts_at_minus_one_and_may_go_down() {
    let steps = [2, 4, 0x90, 1, 0x80, 1, 0x8f, 1, 1, 0, 9, 9];
    let found: Vec<_> = runs(&steps, 100).collect();
    assert_eq!(found, [(100..104, 0), (104..232, 72), (232..233, 0)]);
}

#[test]
fn only_the_first_step_may_leave_the_value_as_it_is() {
    assert_eq!(runs(&[0, 3, 2, 1, 0], 0).collect::<Vec<_>>(), [(0..3, -1), (3..4, 0)]);
}

#[test]
fn a_table_that_is_cut_short_or_makes_no_progress_ends() {
    assert_eq!(runs(&[2, 4, 2, 0x80], 0).count(), 1);
    assert_eq!(runs(&[0; 64], 0).count(), 0);
}

#[test]
fn a_release_is_known_by_its_minor_number() {
    for (name, minor, is_known) in [
        ("go1.19.8", Some(19), true),
        ("go1.27rc1 X:jsonv2", Some(27), true),
        ("devel go1.28-0123abc", Some(28), false),
        ("go1.16.15", Some(16), false),
        ("go2.0", None, false),
        ("", None, false),
    ] {
        let release = Release::named(name.as_bytes());
        assert_eq!((release.minor, release.is_known()), (minor, is_known), "{name}");
        assert_eq!(release.notice("server").is_none(), is_known, "{name}");
    }
}

#[test]
fn no_layout_is_guessed_for_a_later_release() {
    assert!(ModuleLayout::of(27).is_some() && ModuleLayout::of(28).is_none());
}
