//! `execute` and `which`. What they give depends on the machine, so both record the platform.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::none::NoneOr;

use super::path::PathValue;
use super::process::{self, Program};
use super::run::Context;
use crate::archive::Form;
use crate::byte_text::{to_os_string, widen};
use crate::gate::Nondeterminism;
use crate::git::{Call, Outcome};
use crate::inputs::{Input, Platform};
use crate::interp::lang::Struct;
use crate::report::Event;

/// A run wants a program while it is shown another platform.
#[derive(Debug, thiserror::Error)]
#[error("it needs a program, and so can run only on its own platform")]
pub(crate) struct NeedsItsPlatform;

/// Bazel's `return_code` for a program that did not start, and for one that did not end.
const DID_NOT_START: i32 = 1;
const TIMED_OUT: i32 = 256;

/// git gives these to its hooks. With them, a rule's `git init` or `git reset` would act on the user's clone.
const GIT_CLONE_VARIABLES: [&str; 12] = [
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_COMMON_DIR",
    "GIT_CONFIG",
    "GIT_DIR",
    "GIT_GRAFT_FILE",
    "GIT_IMPLICIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_PREFIX",
    "GIT_REPLACE_REF_BASE",
    "GIT_SHALLOW_FILE",
    "GIT_WORK_TREE",
];

impl Context<'_, '_> {
    fn use_the_machine(&self) -> Result<()> {
        let platform = &self.services().environment.platform;
        if *platform != Platform::host() {
            bail!(NeedsItsPlatform);
        }
        self.scope.recorder.record(Input::Platform, platform.digest());
        Ok(())
    }

    fn argument(&self, value: Value) -> Result<OsString> {
        if let Some(text) = value.unpack_str() {
            return Ok(to_os_string(text));
        }
        let path = self.path(value)?;
        self.observer().note_spelled(&path);
        Ok(path.into())
    }

    /// Gets the tree ready for a program, and every repository that the program is shown a way into.
    fn prepare_for(&self, program: &Program) -> Result<()> {
        let (observer, inherited) = (self.observer(), &self.services().environment.variables);
        let changed = program.variables.iter().filter(|(name, value)| inherited.get(*name) != Some(value));
        let words = program.arguments.iter().chain([&program.name]).chain(changed.map(|(_, value)| value));
        words.for_each(|word| observer.record_reachable_repos(word.as_bytes()));
        observer.record_reachable_repos(program.directory.as_os_str().as_bytes());
        observer.note_spelled(&program.directory);
        observer.note_private_input(|| "the output of a program".to_owned());

        let own = observer.repo_at(self.root()).map(|(name, _)| name);
        let mut repos = Vec::from_iter(observer.seen().leads_into.iter().cloned());
        repos.retain(|name| Some(name) != own.as_ref());
        self.scope.host.make_writable(&repos)?;
        fs_err::create_dir_all(&program.directory)?;
        self.run.draft.unseal_files()?;
        self.run.form.set(Form::AsArchived);
        self.run.has_run_programs.set(true);
        Ok(())
    }

    fn run_program(&self, call: &Call, timeout: Duration, echo: &dyn Fn(&[u8])) -> Outcome {
        let Call { program: name, arguments, variables, directory } = call.clone();
        let program = Program { name, arguments, variables, directory, timeout };
        let mut outputs = [Vec::new(), Vec::new()];
        let ended = program.run(&mut outputs, echo, &self.run.output_base_lock, &self.services().interrupt);
        let code = self.return_code(&program, &ended);
        // Arguments may hold secrets.
        tracing::debug!(job = self.run.job, program = ?program.name, code, "ran a program");
        if let Err(error) = ended {
            if error.kind() == ErrorKind::OutOfMemory {
                self.run.exceeded_limit.set(Some(error));
                return Outcome { code, outputs };
            }
            outputs[1].extend(error.to_string().bytes());
        }
        Outcome { code, outputs }
    }

    /// Bazel's `return_code`. A program that was cut short, as on a slow or full machine, is an accident.
    fn return_code(&self, program: &Program, outcome: &io::Result<ExitStatus>) -> i32 {
        let nondeterminism = |what: &str| {
            let name = Path::new(&program.name).file_name().unwrap_or_default().display();
            self.observer().note_nondeterminism(Nondeterminism::Other(format!("the program {name} {what}")));
        };
        match outcome {
            Ok(status) => status.code().unwrap_or_else(|| {
                nondeterminism("was ended by a signal");
                128 + status.signal().unwrap_or_default()
            }),
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                nondeterminism("ran out of time");
                TIMED_OUT
            }
            Err(_) => DID_NOT_START,
        }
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
            directory: working_directory
                .map_or_else(|| Ok(context.root().to_owned()), |path| context.path(path))?,
            timeout: Duration::try_from_secs_f64(timeout as f64 * services.timeout_scale)
                .ok()
                .filter(|limit| !limit.is_zero())
                .unwrap_or(Duration::MAX),
        };
        for (name, value) in environment.into_iter().flatten() {
            match value {
                NoneOr::Other(value) => program.variables.insert(to_os_string(name), to_os_string(value)),
                NoneOr::None => program.variables.remove(&to_os_string(name)),
            };
        }
        // A rule may pass on all of `os.environ`, so a variable goes unless the rule gave it another value.
        program.variables.retain(|name, value| {
            !GIT_CLONE_VARIABLES.iter().any(|variable| name == variable)
                || services.environment.variables.get(name) != Some(value)
        });
        context.use_the_machine()?;
        context.prepare_for(&program)?;

        let echo = |bytes: &[u8]| {
            if !quiet {
                services.reporter.send(Event::Output(bytes));
            }
        };
        let Program { name, arguments, variables, directory, timeout } = program;
        let call = Call { program: name, arguments, variables, directory };
        let Outcome { code, outputs } =
            context.with_git(call, &|call| context.run_program(call, timeout, &echo));
        services.interrupt.check()?;
        if let Some(error) = context.run.exceeded_limit.take() {
            bail!(error);
        }
        let [stdout, stderr] = outputs.map(|bytes| heap.alloc(&*widen(&bytes)));
        Ok(Struct::new([("return_code", heap.alloc(code)), ("stdout", stdout), ("stderr", stderr)])
            .of_type("exec_result"))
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
        let directories = std::env::split_paths(search).filter(|directory| directory.is_absolute());
        let directories = directories.map(|directory| crate::tree::without_dots(&directory));
        context.observer().note_private_input(|| "the variable PATH".to_owned());
        let found = process::find(&to_os_string(program), directories);
        Ok(NoneOr::from_option(found.map(|path| PathValue::new(path, context.observer()))))
    }
}
