//! Go's values and expressions, in the oldest release, the newest and one between.

use std::path::PathBuf;

use nsdb_tests::*;
use serde_json::{Value, json};

fn programs() -> impl Iterator<Item = (&'static str, PathBuf)> {
    let built = |(go, flags)| (go, Build(&format!("{go} build{flags}")).of("everyday.go"));
    GO_RELEASES.into_iter().zip(["", " -buildmode=pie", ""]).map(built)
}

/// The `id` of each call for which each condition holds.
pub fn assert_selects(program: &std::path::Path, probe: &str, cases: &[(&str, &[u64])]) {
    let probes: Vec<String> = cases.iter().map(|case| probe.replace("{}", case.0)).collect();
    let run = launch(program, &[], &probes.iter().map(String::as_str).collect::<Vec<_>>(), &[]);
    for (number, (condition, ids)) in (1..).zip(cases) {
        let first = |hit: &&Value| hit["values"].as_object().unwrap().values().next().cloned();
        let found: Value = run.hits(number).iter().filter_map(first).collect();
        assert_eq!(found, json!(ids), "{condition} in {}", program.display());
    }
}

#[test]
fn interfaces_show_what_they_hold_and_errors_their_causes() {
    for (go, program) in programs() {
        let parts = "shape.Width, other.Width, other.Name, shape.(*Rect).Height, label.(string), \
                     wrapped.err.(*fs.PathError).Path, other.(*main.Rect)";
        let probes = [
            "break main.hold",
            &format!("break main.hold print {parts}"),
            "count main.fail by err",
        ];
        let run = launch(&program, &[], &probes, &[]);
        let values = &run.hits(1)[0]["values"];
        assert_eq!(values["shape"]["$type"], "*main.Rect", "{go}");
        assert_eq!(values["shape"]["$to"], json!({"Width": 3, "Height": 4}), "{go}");
        assert_eq!(
            values["other"],
            json!({"Name": "tile", "Width": 5, "$type": "main.Square"}),
            "{go}"
        );
        assert_eq!(values["label"], "door", "{go}");
        let wrapper = &values["wrapped"]["$to"];
        assert_eq!(wrapper["msg"], "load: open /no/such/file: no such file or directory", "{go}");
        assert_eq!(
            wrapper["err"]["$to"],
            json!({"Op": "open", "Path": "/no/such/file", "Err": 2}),
            "{go}"
        );

        let printed = &run.hits(2)[0]["values"];
        let printed: Vec<&Value> = parts.split(", ").map(|part| &printed[part]).collect();
        assert_eq!(json!(printed[..6]), json!([3, 5, "tile", 4, "door", "/no/such/file"]), "{go}");
        assert_contains(&printed[6].to_string(), "does not hold a *main.Rect");
        let kinds =
            json!([["*errors.errorString", 3], ["main.Code", 1], ["nil", 1], ["syscall.Errno", 1]]);
        assert_eq!(run.counts(3), kinds, "{go}");
        let run = launch(&program, &[], &["break main.hold print handle.(Handle).Rect.Width"], &[]);
        assert_eq!(run.column(1, "/values/handle.(Handle).Rect.Width"), json!([6]), "{go}");
    }
}

#[test]
fn conditions_mean_what_they_do_in_go() {
    for (_, program) in programs() {
        assert_selects(
            &program,
            "break main.fail if {} print id",
            &[
                ("flags&4 != 0", &[1, 3]),
                ("flags&^4 == 0 && id+1<<1 < 7", &[1, 4]),
                ("err == nil", &[1]),
                ("nil != err && err == ErrGone", &[2]),
                ("err == io.EOF", &[4]),
                ("err == syscall.ENOENT", &[6]),
                ("err.(Code) > 400", &[5]),
                ("detail == 1_000", &[1]),
                (r#"detail == "text""#, &[3]),
                ("detail == 2.5 || detail == true", &[5, 6]),
                ("int8(id*64) < 0", &[2, 3, 6]),
            ],
        );
    }
    let (_, program) = programs().next().unwrap();
    let run =
        launch(&program, &[], &["set language c", "count main.fail by id if flags&4 != 0"], &[]);
    assert_eq!(run.counts(1), json!([[2, 1]]));
}

#[test]
fn maps_of_every_size_show_their_entries() {
    let sorted = |map: &Value| {
        let mut entries = map.as_array().unwrap().clone();
        entries.sort_by_key(|entry| (entry[0].as_u64(), entry.to_string()));
        Value::from(entries)
    };
    let squares = |count: u64| (0..count).map(|n| json!([n, n * n])).collect::<Value>();
    for (go, program) in programs() {
        let parts = r#"maps.Small["b"], maps.Thinned[2], maps.Wide[-1].Words[19], len(maps.Large), len(maps.Nil)"#;
        let probes = [
            "break main.list",
            &format!("break main.list print {parts}"),
            "set elements 3000",
            "break main.list print maps.Large",
        ];
        let run = launch(&program, &[], &probes, &[]);
        let maps = &run.hits(1)[0]["values"]["maps"]["$to"];
        assert_eq!(sorted(&maps["Small"]), json!([["a", 1], ["b", 2]]), "{go}");
        assert_eq!(sorted(&maps["Thinned"]), squares(3), "{go}");
        assert_eq!((&maps["Made"], &maps["Nil"]), (&json!([]), &json!([])), "{go}");
        assert_eq!(maps["Large"]["$len"], 3000, "{go}");
        let printed: Value =
            parts.split(", ").map(|part| run.hits(2)[0]["values"][part].clone()).collect();
        assert_eq!(printed, json!([2, 4, 9, 3000, 0]), "{go}");
        // A hit has no room for all of it, but no entry comes twice or is wrong.
        let large = &run.hits(3)[0]["values"]["maps.Large"];
        let mut entries =
            sorted(large.get("$partial").unwrap_or(large)).as_array().unwrap().clone();
        entries.retain(|entry| entry[0].is_u64() && entry[1].is_u64());
        assert!(
            entries.len() > 1100 && entries.windows(2).all(|pair| pair[0] != pair[1]),
            "{go}: {}",
            entries.len()
        );
        assert!(entries.iter().all(|entry| entry[1] == entry[0].as_u64().unwrap().pow(2)), "{go}");
    }
}

#[test]
fn channels_times_and_closures_are_shown_as_such() {
    for (go, program) in programs() {
        let probes = [
            "break main.work",
            "count main.work by len(job.Queue), cap(job.Queue), len(job.Never), job.Ports[1:][0] if job.Took > 1s",
            r#"dprintf main.work,"%d", job.Took"#,
            "tbreak main.work print job.Ports[:2], job.Ports[2:4]",
        ];
        let run = launch(&program, &[], &probes, &[]);
        let job = &run.hits(1)[0]["values"]["job"]["$to"];
        assert_eq!(
            job["Queue"],
            json!({"len": 2, "cap": 3, "closed": false, "buffered": [3, 4]}),
            "{go}"
        );
        assert_eq!((&job["Closed"]["closed"], &job["Never"]), (&json!(true), &Value::Null), "{go}");
        assert_eq!(
            (&job["Started"], &job["Zero"]),
            (&json!("2024-03-09T12:30:00.5Z"), &json!("0001-01-01T00:00:00Z")),
            "{go}"
        );
        let now = &run.hits(1)[1]["values"]["job"]["$to"]["Started"];
        assert_contains(&run.stderr, &format!("now {}\n", now.as_str().unwrap()));
        assert_eq!(job["Took"], 1_500_000_000, "{go}");
        assert_eq!(
            (&job["Plain"]["$to"], &job["None"]),
            (&json!("main.seven"), &Value::Null),
            "{go}"
        );
        match go {
            "go" => assert_eq!(job["Closure"]["$to"], "main.main.func1"),
            _ => assert_eq!(
                job["Closure"],
                json!({"count": 41, "name": "inner", "$type": "main.main.func1"}),
                "{go}"
            ),
        }
        assert_eq!(run.counts(2), json!([[2, 3, 0, 443, 2]]), "{go}");
        assert_contains(&run.hits(3)[0].to_string(), "1500000000");
        assert_eq!(run.column(4, "/values/job.Ports[:2]"), json!([[80, 443]]), "{go}");
        assert_contains(&run.column(4, "/values/job.Ports[2:4]").to_string(), "out of range");
    }
}

#[test]
fn a_context_is_the_list_of_its_layers() {
    for (go, program) in programs() {
        let run = launch(&program, &[], &["break main.call"], &[]);
        let contexts = run.column(1, "/values/ctx");
        let root = if go == "go" { "Root" } else { "Background" };
        let expected = json!([
            {"WithValue": {"key": "try", "val": 2}},
            {"WithDeadline": {"deadline": "2124-01-02T03:04:05Z", "err": null}},
            {"WithCancel": {"err": null}},
            {"WithValue": {"key": "user", "val": "ada"}},
            root,
        ]);
        assert_eq!(contexts[0], expected, "{go}");
        assert_eq!(
            contexts[1][1],
            json!({"WithCancel": {"err": {"*": {"s": "context canceled"}}}}),
            "{go}"
        );
        assert_eq!(contexts[2], Value::Null, "{go}");
    }
}

#[test]
fn a_generic_functions_pointer_has_the_type_that_its_caller_gave_it() {
    for (go, program) in programs() {
        let run = launch(
            &program,
            &[],
            &["break main.keep print item", "break /Stack.*push/ print item"],
            &[],
        );
        let items = run.column(1, "/values/item");
        let expected = json!([{"*": {"Width": 8, "Height": 9}}, {"*": {"Name": "generic", "Width": 10}}, null, 11]);
        assert_eq!(items, expected, "{go}");
        let pushed =
            if go == "go" { json!("ptr") } else { json!({"*": {"Width": 12, "Height": 13}}) };
        assert_eq!(run.column(2, "/values/item"), json!([pushed]), "{go}");
    }
}

#[test]
fn no_plain_probe_in_a_running_http_service_is_refused() {
    const FUNCTIONS: [&str; 8] = [
        "main.(*Store).ServeHTTP",
        "main.(*Store).Find",
        "net/http.(*conn).readRequest",
        "net/http.serverHandler.ServeHTTP",
        "net/http.(*Client).do",
        "net/http.(*Transport).roundTrip",
        "net/http.Error",
        "net/http.(*chunkWriter).writeHeader",
    ];
    let program = Build("go1.27.3 build").of("../../transcripts/programs/catalog.go");
    let mut target = Server::start(&program, &["wait"]);
    let mut shell = Live::attach(target.pid());
    for function in FUNCTIONS {
        shell.run(&format!("break {function}\ntrace {function}"));
    }
    assert_eq!(target.ask("browse"), "done");
    let run = shell.quit();
    assert!(
        (1..=16).all(|probe| !run.hits(probe).is_empty() && run.lost(probe) == 0),
        "{}",
        run.messages()
    );
    let request = &run.hits(1)[1]["values"]["r"]["$to"];
    assert_eq!((&request["Method"], &request["RequestURI"]), (&json!("GET"), &json!("/gear")));
    let slow = run.hits(4)[1];
    assert_eq!(
        (&slow["values"]["id"], &slow["values"]["ctx"][0]["WithValue"]["val"]),
        (&json!("gear"), &json!("grace"))
    );
    assert_eq!(slow["retval"][1]["$to"]["err"]["$to"]["s"], "it is in the archive");
    assert!(slow["latency_ns"].as_u64() >= Some(400_000_000));
    for hit in run.of("hit").iter().map(|hit| hit.to_string()) {
        assert!(
            ["\"tab\"", "\"_type\"", "dirPtr", "\"wall\""].iter().all(|raw| !hit.contains(raw)),
            "{hit}"
        );
    }
}
