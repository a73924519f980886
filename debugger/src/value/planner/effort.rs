//! What is given up, and in which order, when a value has more in it than a probe can read.

use nsdb_dwarf::types::{Language, Type};

use super::MAX_CONTAINER_NESTING;

/// Where the contents of a value of an unforeseen type are captured.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Guessing {
    Anywhere,
    /// Not behind a pointer or inside a container.
    Near,
    Nowhere,
}

#[derive(Clone, Copy)]
pub(super) struct Effort {
    pub depth: u32,
    pub containers: u32,
    pub follows_text: bool,
    /// Whether an interface's likeliest types get code of their own.
    pub has_candidates: bool,
    pub guessing: Guessing,
}

impl Effort {
    pub const LEAST: Effort = Effort {
        depth: 0,
        containers: 0,
        follows_text: false,
        has_candidates: false,
        guessing: Guessing::Nowhere,
    };

    /// From the most to the least that still reads strings.
    pub fn ladder(depth: u32, ty: &Type) -> Vec<Effort> {
        let at = |depth, containers, guessing| Effort {
            depth,
            containers,
            guessing,
            follows_text: true,
            ..Effort::LEAST
        };
        let full = |depth| at(depth, MAX_CONTAINER_NESTING, Guessing::Anywhere);
        let mut ladder = vec![Effort { has_candidates: true, ..full(depth) }];
        // Here a struct is nearly always behind a pointer, and its own fields are worth the most.
        if matches!(ty.resolved().language, Language::Go | Language::Rust) {
            ladder.extend((1..=depth).rev().map(full));
            let thinner =
                [MAX_CONTAINER_NESTING, 1, 0].map(|containers| at(1, containers, Guessing::Near));
            ladder.extend(thinner.into_iter().filter(|_| depth > 0 && ty.is_pointer()));
            ladder.extend([full(0), at(0, MAX_CONTAINER_NESTING, Guessing::Nowhere)]);
        } else {
            ladder.extend((0..depth).rev().map(full));
        }
        ladder.extend([1, 0].map(|containers| at(0, containers, Guessing::Nowhere)));
        ladder
    }
}
