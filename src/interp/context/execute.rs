//! `execute` and `which`. What they give depends on the machine, so both record the platform.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::none::NoneOr;

use super::Context;
use super::path::PathValue;
use super::process::{self, Program};
use crate::archive::Form;
use crate::byte_text::{to_os_string, widen};
use crate::inputs::{Input, Platform};
use crate::interp::lang::Struct;
use crate::report::Event;

/// Part of the error of a run that wants a program while it is shown another platform.
pub(crate) const NEEDS_ITS_PLATFORM: &str = "it needs a program, and so can run only on its own platform";

/// Bazel's `return_code` for a program that did not start, and for one that did not end.
const DID_NOT_START: i32 = 1;
const TIMED_OUT: i32 = 256;

impl Context<'_, '_> {
    fn use_the_machine(&self) -> Result<()> {
        let platform = &self.services().environment.platform;
        if *platform != Platform::host() {
            bail!(NEEDS_ITS_PLATFORM);
        }
        self.scope.recorder.record(Input::Platform, platform.digest());
        Ok(())
    }

    fn argument(&self, value: Value) -> Result<OsString> {
        value.unpack_str().map_or_else(|| self.path(value).map(Into::into), |text| Ok(to_os_string(text)))
    }
}

#[starlark_module]
pub(super) fn methods(builder: &mut MethodsBuilder) {
    fn execute<'v>(
        #[starlark(this)] _this: Value<'v>,
        arguments: UnpackListOrTuple<Value<'v>>,
        #[starlark(default = 600)] timeout: i64,
        environment: Option<SmallMap<&str, NoneOr<&str>>>,
        #[starlark(default = true)] quiet: bool,
        working_directory: Option<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Struct<'v>> {
        let (context, heap) = (Context::of(eval)?, eval.heap());
        let services = context.services();
        let mut words = arguments.into_iter().map(|word| context.argument(word));
        let Some(name) = words.next().transpose()? else { bail!("execute needs a program to run") };
        let mut program = Program {
            name,
            arguments: words.collect::<Result<_>>()?,
            variables: services.environment.variables.clone(),
            folder: working_directory
                .map_or_else(|| Ok(context.root().to_owned()), |path| context.path(path))?,
            timeout: u64::try_from(timeout)
                .ok()
                .filter(|seconds| *seconds > 0)
                .map_or(Duration::MAX, Duration::from_secs),
        };
        for (name, value) in environment.into_iter().flatten() {
            match value {
                NoneOr::Other(value) => program.variables.insert(to_os_string(name), to_os_string(value)),
                NoneOr::None => program.variables.remove(&to_os_string(name)),
            };
        }
        context.use_the_machine()?;
        fs_err::create_dir_all(&program.folder)?;
        context.run.draft.loosen()?;
        context.run.form.set(Form::AsArchived);
        context.run.has_run_programs.set(true);

        let echo = |bytes: &[u8]| {
            if !quiet {
                services.reporter.send(Event::Output(bytes));
            }
        };
        let mut outputs = [Vec::new(), Vec::new()];
        let code = program.run(&mut outputs, &echo, &services.interrupt).unwrap_or_else(|error| {
            outputs[1].extend(error.to_string().bytes());
            if error.kind() == std::io::ErrorKind::TimedOut { TIMED_OUT } else { DID_NOT_START }
        });
        services.interrupt.check()?;
        let [stdout, stderr] = outputs.map(|bytes| heap.alloc(&*widen(&bytes)));
        Ok(Struct::new([("return_code", heap.alloc(code)), ("stdout", stdout), ("stderr", stderr)]))
    }

    fn which<'v>(
        #[starlark(this)] _this: Value<'v>,
        program: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneOr<PathValue>> {
        if program.is_empty() || program.contains(['/', '\\']) {
            bail!("which takes the name of a program, without a slash, but got {program:?}");
        }
        let context = Context::of(eval)?;
        context.use_the_machine()?;
        let search = context.services().environment.variable("PATH").unwrap_or_default();
        let folders = std::env::split_paths(search).filter(|folder| folder.is_absolute());
        Ok(NoneOr::from_option(process::find(&to_os_string(program), folders).map(PathValue)))
    }
}
