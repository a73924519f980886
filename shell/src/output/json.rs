//! Reports as JSON, one object to a line. Written directly, since each hit passes through here.
#![warn(clippy::wildcard_enum_match_arm)]

use nsdb_debugger::model::{
    Aggregate, AggregateReport, Detail, ExitStatus, Extent, FrameLabel, HitReport, Line,
    NamedValue, Pointee, Value,
};
use nsdb_debugger::text::{float_text, push_decimal, push_json};

use super::report::{FrameReport, Report};
use super::style::Style;
use super::value_text::value_text;

struct Object<'a> {
    out: &'a mut String,
    is_empty: bool,
}

fn object(out: &mut String, fill: impl FnOnce(&mut Object)) {
    out.push('{');
    fill(&mut Object { out, is_empty: true });
    out.push('}');
}

fn array<T>(
    out: &mut String,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut String, T),
) {
    out.push('[');
    for (index, item) in items.into_iter().enumerate() {
        out.push_str(if index == 0 { "" } else { "," });
        write(out, item);
    }
    out.push(']');
}

impl Object<'_> {
    /// Starts a member whose name needs no escaping, and gives the place for its value.
    #[inline(always)]
    fn key(&mut self, name: &'static str) -> &mut String {
        self.separate();
        push_all!(self.out, "\"", name, "\":");
        self.out
    }

    fn separate(&mut self) {
        if !std::mem::take(&mut self.is_empty) {
            self.out.push(',');
        }
    }

    fn named(&mut self, name: &str, content: &Value) {
        self.separate();
        push_json(self.out, name.as_bytes());
        self.out.push(':');
        value(self.out, content);
    }

    #[inline(always)]
    fn text(&mut self, name: &'static str, text: impl AsRef<[u8]>) -> &mut Self {
        push_json(self.key(name), text.as_ref());
        self
    }

    #[inline(always)]
    fn number(&mut self, name: &'static str, number: impl itoa::Integer) -> &mut Self {
        self.key(name).push_str(itoa::Buffer::new().format(number));
        self
    }

    fn flag(&mut self, name: &'static str, truth: bool) -> &mut Self {
        self.key(name).push_str(if truth { "true" } else { "false" });
        self
    }

    fn address(&mut self, name: &'static str, address: u64) -> &mut Self {
        append!(self.key(name), "\"{address:#x}\"");
        self
    }

    fn values(&mut self, name: &'static str, values: &[NamedValue]) {
        object(self.key(name), |object| {
            values.iter().for_each(|named| object.named(&named.name, &named.value))
        });
    }

    fn source(&mut self, source: Option<&Line>) -> &mut Self {
        match source {
            Some(source) => self
                .text("file", source.file_name())
                .number("line", source.number)
                .text("path", &*source.path),
            None => {
                ["file", "line"].into_iter().for_each(|name| self.key(name).push_str("null"));
                self
            }
        }
    }

    fn frame(&mut self, label: &FrameLabel) {
        self.text("function", &*label.function)
            .source(label.source.as_ref())
            .flag("inlined", label.is_inlined)
            .address("address", label.address);
        if let Some(module) = &label.module {
            self.text("module", &**module);
        }
    }
}

fn within(out: &mut String, extent: Extent, write: impl FnOnce(&mut String)) {
    let Extent::Cut(length) = extent else { return write(out) };
    object(out, |object| {
        write(object.key("$partial"));
        length.map(|length| object.number("$len", length));
    });
}

fn value(out: &mut String, content: &Value) {
    match content {
        Value::Char(number)
            if number.size == 4
                && let Some(wide) = char::from_u32(number.bits as u32) =>
        {
            push_json(out, wide.to_string().as_bytes())
        }
        Value::Integer(number) | Value::Char(number) => push_decimal(out, *number),
        Value::Bool(truth) => out.push_str(if *truth { "true" } else { "false" }),
        Value::Float { value, is_single } => match float_text(*value, *is_single) {
            text if !value.is_finite() => push_json(out, text.as_bytes()),
            text => out.extend([text.as_str(), if text.contains(['.', 'e']) { "" } else { ".0" }]),
        },
        Value::Enum { name, .. } => push_json(out, name.as_bytes()),
        Value::Text { bytes, extent, .. } => within(out, *extent, |out| push_json(out, bytes)),
        Value::Pointer { address: 0, .. } | Value::Nothing(_) => out.push_str("null"),
        Value::Pointer { address, target } => object(out, |object| {
            object.address("$ptr", *address);
            match target {
                Pointee::NotFollowed => {}
                Pointee::Symbol(name) => {
                    object.text("$to", name);
                }
                Pointee::Cycle => {
                    object.flag("$cycle", true);
                }
                Pointee::Value(inner) => value(object.key("$to"), inner),
                _ => {}
            }
        }),
        Value::Record { fields, .. } => {
            object(out, |object| fields.iter().for_each(|(name, field)| object.named(name, field)))
        }
        Value::List { items, extent, .. } => within(out, *extent, |out| array(out, items, value)),
        Value::Variant { name, payload } => match payload {
            Some(payload) => object(out, |object| object.named(name, payload)),
            None => push_json(out, name.as_bytes()),
        },
        Value::Dynamic { type_name, value: inner } => {
            // An object gains the type's name; anything else stays as it is.
            let start = out.len();
            value(out, inner);
            if out[start..].starts_with("{\"") {
                out.pop();
                Object { out, is_empty: false }.text("$type", &**type_name);
                out.push('}');
            }
        }
        Value::Written { raw: Some(raw), .. } => value(out, raw),
        Value::Written { text, .. } => push_json(out, text.as_bytes()),
        Value::Unavailable(why) => object(out, |object| {
            object.text("$unavailable", why.to_string());
        }),
        _ => push_json(out, content.to_string().as_bytes()),
    }
}

fn hit(object: &mut Object, hit: &HitReport) {
    object
        .text("type", "hit")
        .number("probe", hit.probe)
        .number("seq", hit.seq)
        .number("time_ns", hit.time_ns);
    object.number("pid", hit.pid).number("tid", hit.tid).text("comm", &hit.thread_name);
    hit.goroutine.map(|id| object.number("goroutine", id));
    object.text("function", &*hit.function).source(hit.source.as_ref());
    hit.is_inlined.then(|| object.flag("inlined", true));
    object.values("values", &hit.values);
    if let Some(call) = &hit.call {
        value(object.key("retval"), call.result.as_ref().unwrap_or(&Value::Nothing("void".into())));
        match call.latency_ns {
            Some(latency) => {
                object.number("latency_ns", latency);
            }
            None => value(object.key("latency_ns"), &Value::unavailable("left by a tail call")),
        }
        object.number("depth", call.depth);
        call.is_cancelled().then(|| object.flag("cancelled", true));
    }
    match &hit.detail {
        Detail::Message(message) => {
            object.text("message", &message.exact);
        }
        Detail::Change { expression, old, new } => {
            value(object.text("expr", &**expression).key("old"), old);
            value(object.key("new"), new);
        }
        Detail::Variables | Detail::Values => {}
        _ => {}
    }
}

fn aggregate(top: &mut Object, report: &AggregateReport) {
    let is_approximate = report.approximate_rows();
    match &report.aggregate {
        Aggregate::Hist { groups, .. } => array(
            top.text("type", "hist").number("probe", report.probe).key("groups"),
            groups,
            |out, group| {
                object(out, |own| {
                    array(own.key("key"), &group.keys, value);
                    own.number("count", group.count)
                        .number("min", group.min)
                        .number("max", group.max)
                        .number("sum", group.sum);
                    own.number("p50", group.percentile(50.0)).number("p99", group.percentile(99.0));
                    array(own.key("buckets"), &group.buckets, |out, bucket| {
                        object(out, |own| {
                            own.number("low", bucket.low)
                                .number("high", bucket.high)
                                .number("count", bucket.count);
                        });
                    });
                });
            },
        ),
        Aggregate::Count(groups) => array(
            top.text("type", "count").number("probe", report.probe).key("rows"),
            groups,
            |out, group| {
                object(out, |own| {
                    array(own.key("key"), &group.keys, value);
                    own.number("count", group.count);
                    is_approximate(group).then(|| own.flag("approximate", true));
                });
            },
        ),
        Aggregate::Stacks(stacks) => array(
            top.text("type", "stacks").number("probe", report.probe).key("rows"),
            stacks,
            |out, stack| {
                object(out, |own| {
                    array(own.key("frames"), &stack.frames, |out, frame| {
                        object(out, |own| own.frame(frame))
                    });
                    own.number("count", stack.count);
                    stack.cut.as_ref().map(|why| own.text("cut", why));
                });
            },
        ),
        _ => {}
    }
    if !report.approximations.is_empty() {
        array(top.key("approximate"), &report.approximations, |out, approximation| {
            object(out, |own| {
                let functions = own.text("reason", &approximation.reason).key("functions");
                array(functions, &approximation.functions, |out, name| {
                    push_json(out, name.as_bytes())
                });
            });
        });
    }
}

pub(super) fn render(report: &Report, out: &mut String) {
    let as_text = || {
        let mut text = String::new();
        super::text::render(report, &Style::CANONICAL, false, &mut text);
        text.trim_end().to_string()
    };
    object(out, |top| match report {
        Report::Hit(own) => hit(top, own),
        Report::Value { expression, value: content, radix, origin, .. } => {
            value(top.text("type", "value").text("expr", expression).key("value"), content);
            top.text("origin", origin);
            radix
                .map(|radix| top.text("text", value_text(content, Some(radix), &Style::CANONICAL)));
        }
        Report::Variables(variables) => {
            top.text("type", "text").text("message", as_text()).values("values", variables)
        }
        Report::Backtrace { frames, cut } => {
            let folded = FrameReport::executors(frames);
            array(top.text("type", "backtrace").key("frames"), *frames, |out, frame| {
                object(out, |own| {
                    own.frame(&frame.label);
                    folded
                        .iter()
                        .any(|run| run.contains(&frame.number))
                        .then(|| own.flag("executor", true));
                    own.values("args", &frame.arguments);
                    frame.locals.iter().for_each(|locals| own.values("locals", locals));
                });
            });
            cut.map(|why| top.text("cut", why));
        }
        Report::Aggregate(own) => aggregate(top, own),
        Report::Lost { probe, count, reason } => {
            top.text("type", "lost")
                .number("probe", *probe)
                .number("count", *count)
                .text("reason", reason.to_string());
        }
        Report::Exit { pid, status } => {
            top.text("type", "exit").number("pid", *pid);
            match status {
                ExitStatus::Code(code) => {
                    top.number("code", *code);
                }
                ExitStatus::Signal(signal) => {
                    top.number("signal", *signal);
                }
                ExitStatus::Unknown => {}
            }
        }
        Report::HeldBack(_) => {
            top.text("type", "notice").text("message", as_text());
        }
        Report::Notice(message) | Report::Confirmation(message) => {
            top.text("type", "notice").text("message", message);
        }
        Report::Text(message) => {
            top.text("type", "text").text("message", message);
        }
        Report::Listing { text, key, data } => {
            // The data is escaped as the text is, since it holds the same names.
            let escaped: String = data
                .to_string()
                .chars()
                .map(|c| {
                    if c.is_ascii() && c != '\x7f' {
                        c.to_string()
                    } else {
                        c.encode_utf16(&mut [0; 2])
                            .iter()
                            .map(|unit| format!("\\u{unit:04x}"))
                            .collect()
                    }
                })
                .collect();
            top.text("type", "text").text("message", text.trim_end()).key(key).push_str(&escaped);
        }
        Report::Error { message, place, fault } => {
            top.text("type", "error").text(
                "message",
                place.map_or(message.to_string(), |place| format!("{place}: {message}")),
            );
            fault.map(|(line, span)| {
                top.text("command", line).number("start", span.start).number("end", span.end)
            });
        }
    });
    out.push('\n');
}
