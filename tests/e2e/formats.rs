//! `docs/formats.md` names every JSON key that nsdb writes, and no other.
//!
//! A key is held with its place, as in `hist: groups[].count`, since names recur.

use std::collections::BTreeSet;

use nsdb_tests::{
    Build, CPP_BUILDS, Run, Server, attach, batch, launch, line_of, nsdb, repository,
};
use regex::Regex;
use serde_json::Value;

use crate::async_rust::UNOPTIMIZED;
use crate::languages::GO;

#[derive(Default)]
struct Keys(BTreeSet<String>);

impl Keys {
    fn add(&mut self, section: &str, path: &str) {
        self.0.insert(format!("{section}: {path}"));
    }

    fn add_object(&mut self, section: &str, prefix: &str, object: &Value) {
        for (key, content) in object.as_object().into_iter().flatten() {
            let path = format!("{prefix}{key}");
            self.add(section, &path);
            match (key.as_str(), content) {
                // The keys of these are the target's names.
                ("values" | "args" | "locals" | "registers", Value::Object(named)) => {
                    named.values().for_each(|value| self.add_value(value))
                }
                ("value" | "retval" | "latency_ns" | "old" | "new" | "key", _) => {
                    self.add_value(content)
                }
                ("frames", Value::Array(frames)) => {
                    frames.iter().for_each(|frame| self.add_object("Frames", "", frame))
                }
                (_, Value::Array(items)) => items
                    .iter()
                    .for_each(|item| self.add_object(section, &format!("{path}[]."), item)),
                _ => self.add_object(section, &format!("{path}."), content),
            }
        }
    }

    /// In a value, only the keys that start with `$` are nsdb's.
    fn add_value(&mut self, value: &Value) {
        value.as_array().into_iter().flatten().for_each(|item| self.add_value(item));
        for (key, content) in value.as_object().into_iter().flatten() {
            if key.starts_with('$') {
                self.add("Values", key);
            }
            self.add_value(content);
        }
    }
}

/// The keys in the first column of each table, and the `$` keys in the table of values.
fn documented(page: &str) -> Keys {
    let [code, dollar] =
        [r"`([^`]+)`", r#""(\$\w+)":"#].map(|pattern| Regex::new(pattern).unwrap());
    let json = page.split("\n## ").find(|part| part.starts_with("JSON\n")).unwrap();
    let mut keys = Keys::default();
    for part in json.split("\n### ").skip(1) {
        let heading = part.lines().next().unwrap();
        let section = heading.trim_matches('`');
        if section != heading {
            keys.add(section, "type");
        }
        for row in part.lines().filter_map(|line| line.strip_prefix('|')) {
            let found = match section {
                "Values" => dollar.captures_iter(row),
                _ => code.captures_iter(row.split('|').next().unwrap()),
            };
            found.for_each(|key| keys.add(section, &key[1]));
        }
    }
    keys
}

/// Between them, these runs write every kind of object, with each optional key.
fn runs() -> Vec<Run> {
    let [values, stacks, server, calls, probes] =
        ["values.c", "stacks.c", "server.c", "calls.c", "probes.c"].map(|name| Build::GCC.of(name));
    let go = GO.of("languages.go");
    let (waiting, waiting_go) = (Server::start(&server, &[]), Server::start(&go, &["serve"]));
    let inlined = format!("break {}", line_of("stacks.c", "inlined"));
    vec![
        launch(
            &values,
            &[],
            &[
                "set depth 3",
                "break walk",
                "break inspect print all->wild, many",
                "trace twice",
                "dprintf greet,\"%s\",text",
                "hist twice n",
                "count twice by n",
                // A float in a register cannot be compared, so this hit is lost.
                "break floats if first > 1",
                "explain 1",
            ],
            &["info breakpoints", "info hits", "info functions twice"],
        ),
        launch(
            &stacks,
            &["300"],
            &["set stack-size 1k", &inlined, "stack leaf if n == -1", "break leaf if n == -1"],
            &["bt full 2", "bt", "print/x n", "info args", "info registers"],
        ),
        launch(
            &Build::GCC.of("miscounted.c"),
            &[],
            &["count /^hoisted$/", "hist hoisted $tid", "stack hoisted"],
            &[],
        ),
        launch(&server, &["serve", "1"], &["watch served"], &[]),
        launch(&calls, &["crash"], &["count crashes"], &[]),
        launch(&CPP_BUILDS[0].of("languages.cpp"), &[], &["break shop::measure"], &[]),
        launch(&go, &[], &["break main.audit print 1"], &[]),
        launch(
            &UNOPTIMIZED.of("futures.rs"),
            &[],
            &["trace abandoned", "break futures::inner"],
            &["hit 1", "bt"],
        ),
        attach(waiting.pid(), &["info threads"]),
        attach(waiting_go.pid(), &["info goroutines"]),
        batch(nsdb(), &["info probes", "print 1 +"], &[probes.to_str().unwrap()]),
        batch(nsdb(), &[], &["doctor"]),
    ]
}

#[test]
fn the_page_names_just_the_keys_that_are_written() {
    let mut written = Keys::default();
    for report in runs().iter().flat_map(|run| &run.reports) {
        written.add_object(report["type"].as_str().unwrap(), "", report);
    }
    let page = documented(&std::fs::read_to_string(repository().join("docs/formats.md")).unwrap());
    let missing: Vec<_> = written.0.difference(&page.0).collect();
    let unseen: Vec<_> = page.0.difference(&written.0).collect();
    assert!(
        missing.is_empty() && unseen.is_empty(),
        "docs/formats.md lacks {missing:#?}\nand no run wrote {unseen:#?}"
    );
}
