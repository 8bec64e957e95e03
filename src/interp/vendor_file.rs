//! Evaluates the `VENDOR.bazel` of a vendor directory.

use std::cell::RefCell;
use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use starlark::environment::{GlobalsBuilder, Module};
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::none::NoneType;
use starlark::values::tuple::UnpackTuple;

use super::host::Host;
use super::interpreter::Interpreter;
use super::scope::{Activity, Scope};
use super::source::{self, FileKind};
use super::{lang, traceback};
use crate::inputs::Recorder;
use crate::label::RepoName;

#[derive(Default)]
pub(crate) struct VendorFile {
    pub(crate) pinned: BTreeSet<RepoName>,
    pub(crate) ignored: BTreeSet<RepoName>,
}

impl Activity for RefCell<VendorFile> {}

impl Interpreter {
    /// `name` is for errors.
    pub(crate) fn vendor_file(&self, host: &dyn Host, name: &str, bytes: &[u8]) -> Result<VendorFile> {
        let (file, recorder) = (RefCell::<VendorFile>::default(), &Recorder::default());
        let scope = Scope { services: &self.services, host, recorder, activities: &[&file] };
        let ast = source::parse(name, bytes, FileKind::Module)?;
        let globals = lang::core_globals().with(directives).build();
        Module::with_temp_heap(|module| {
            scope.evaluator(&module)?.eval_module(ast, &globals).map(drop).map_err(traceback::render)
        })?;
        Ok(file.into_inner())
    }
}

fn add(
    names: UnpackTuple<&str>,
    eval: &Evaluator,
    set: fn(&mut VendorFile) -> &mut BTreeSet<RepoName>,
) -> Result<NoneType> {
    let Some(file) = Scope::of(eval)?.activity::<RefCell<VendorFile>>() else {
        bail!("this is only for VENDOR.bazel")
    };
    for name in names {
        let canonical = name.strip_prefix("@@");
        let canonical = canonical.with_context(|| format!("{name:?} must be a canonical name, with @@"))?;
        set(&mut file.borrow_mut()).insert(RepoName::new(canonical)?);
    }
    Ok(NoneType)
}

#[starlark_module]
fn directives(globals: &mut GlobalsBuilder) {
    fn pin<'v>(
        #[starlark(args)] names: UnpackTuple<&'v str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        add(names, eval, |file| &mut file.pinned)
    }

    fn ignore<'v>(
        #[starlark(args)] names: UnpackTuple<&'v str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        add(names, eval, |file| &mut file.ignored)
    }
}
