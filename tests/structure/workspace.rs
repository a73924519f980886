//! The members of a workspace, as Cargo reads them from its manifests.

use std::path::Path;
use std::process::Command;

use nsdb_tests::tool;
use serde_json::Value;

use crate::modules::{Module, load};

pub struct Member {
    pub name: String,
    /// Those of the product, by their real names: none that only tests or build scripts use.
    pub dependencies: Vec<String>,
    pub targets: Vec<Target>,
}

pub struct Target {
    /// A library or a program, rather than a test, an example, a benchmark or a build script.
    is_product: bool,
    pub modules: Vec<Module>,
}

impl Member {
    pub fn product_modules(&self) -> impl Iterator<Item = &Module> {
        self.targets.iter().filter(|target| target.is_product).flat_map(|target| &target.modules)
    }
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Reads the source of each member whose directory is `wanted`.
pub fn members(workspace: &Path, wanted: impl Fn(&Path) -> bool) -> Vec<Member> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--no-deps", "--offline", "--format-version=1"]).current_dir(workspace);
    let metadata: Value = serde_json::from_str(&tool(&mut cargo)).unwrap();
    let root = Path::new(text(&metadata["workspace_root"]));
    let relative = |path| Path::new(text(path)).strip_prefix(root).unwrap();
    let target = |target| {
        let target: &Value = target;
        let kind = text(&target["kind"][0]);
        Target {
            is_product: !["test", "example", "bench", "custom-build"].contains(&kind),
            modules: load(root, relative(&target["src_path"])),
        }
    };
    list(&metadata["packages"])
        .filter(|package| wanted(relative(&package["manifest_path"]).parent().unwrap()))
        .map(|package| Member {
            name: text(&package["name"]).into(),
            dependencies: list(&package["dependencies"])
                .filter(|dependency| dependency["kind"].is_null())
                .map(|dependency| text(&dependency["name"]).into())
                .collect(),
            targets: list(&package["targets"]).map(target).collect(),
        })
        .collect()
}

/// The one member of a workspace that holds `files`, with `manifest` at the end of its manifest.
pub fn made_up(manifest: &str, files: &[(&str, &str)]) -> Member {
    let workspace = tempfile::tempdir().unwrap();
    let manifest = format!("[package]\nname = 'toy'\nedition = '2024'\n{manifest}");
    for (name, content) in [&[("Cargo.toml", manifest.as_str())], files].concat() {
        let path = workspace.path().join("toy").join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
    let root_manifest = "[workspace]\nmembers = ['toy']\nresolver = '3'";
    std::fs::write(workspace.path().join("Cargo.toml"), root_manifest).unwrap();
    members(workspace.path(), |_| true).remove(0)
}

pub fn made_up_library(source: &str) -> Member {
    made_up("", &[("src/lib.rs", source)])
}
