//! Evaluates `WORKSPACE` in chunks. Each starts at a `load`, which may fetch what earlier ones defined.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use starlark::environment::{FrozenModule, Globals, GlobalsBuilder};
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::none::NoneType;
use starlark_syntax::syntax::ast::{AssignTarget, AstLiteral, AstStmt, Expr, Stmt};
use starlark_syntax::syntax::top_level_stmts::top_level_stmts;

use super::attributes::Attributes;
use super::definitions::{Definitions, RepoSpec, Symbol, check_repo_name, define};
use super::host::Host;
use super::interpreter::Interpreter;
use super::scope::Scope;
use super::source::{self, FileKind};
use super::{lang, loader, native};
use crate::byte_text::ByteText;
use crate::inputs::Recorder;
use crate::label::Label;

/// A `WORKSPACE` file, cut into chunks.
pub(crate) struct WorkspaceSource {
    file: Label,
    text: String,
    starts: Vec<usize>,
    /// From `workspace(name = "…")`. It is needed to resolve even the first chunk's loads.
    pub(crate) name: Option<String>,
}

/// What one chunk defined. Of two repositories with one name, it has the later.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(crate) repos: IndexMap<String, Arc<RepoSpec>>,
    pub(crate) is_last: bool,
}

/// What the next chunk starts from.
pub(crate) struct ChunkEnd {
    globals: FrozenModule,
    existing: IndexMap<String, Arc<Attributes>>,
}

impl WorkspaceSource {
    pub(crate) fn parse(file: Label, bytes: &[u8]) -> Result<Self> {
        let text = source::adapt(&file.to_string(), bytes)?;
        let ast = source::parse_adapted(&file.to_string(), text.clone(), FileKind::Workspace)?;
        let mut starts = vec![0];
        let mut follows_load = true;
        for statement in top_level_stmts(ast.statement()) {
            let is_load = matches!(statement.node, Stmt::Load(_));
            if is_load && !follows_load {
                starts.push(statement.span.begin().get() as usize);
            }
            follows_load = is_load;
        }
        let name = declared_name(&top_level_stmts(ast.statement()));
        Ok(Self { file, text, starts, name })
    }

    /// The text of a chunk, on the lines where the file has it.
    fn chunk(&self, index: usize) -> String {
        let [start, end] =
            [index, index + 1].map(|index| self.starts.get(index).copied().unwrap_or(self.text.len()));
        "\n".repeat(self.text[..start].matches('\n').count()) + &self.text[start..end]
    }
}

/// Finds the name in `workspace(name = …)`. Nothing can be loaded before that call, so it is a literal or a global.
fn declared_name(statements: &[&AstStmt]) -> Option<String> {
    let mut globals = HashMap::new();
    let text_of = |value: &Expr, globals: &HashMap<&str, String>| match value {
        Expr::Literal(AstLiteral::String(text)) => Some(text.node.clone()),
        Expr::Identifier(global) => globals.get(global.ident.as_str()).cloned(),
        _ => None,
    };
    for statement in statements {
        match &statement.node {
            Stmt::Assign(assignment) => {
                if let AssignTarget::Identifier(global) = &assignment.lhs.node
                    && let Some(text) = text_of(&assignment.rhs, &globals)
                {
                    globals.insert(global.ident.as_str(), text);
                }
            }
            Stmt::Expression(expression) => {
                if let Expr::Call(function, arguments) = &expression.node
                    && matches!(&function.node, Expr::Identifier(called) if called.ident == "workspace")
                {
                    let name = arguments.args.iter().find(|argument| argument.name() == Some("name"))?;
                    return text_of(name.expr(), &globals);
                }
            }
            _ => {}
        }
    }
    None
}

impl Interpreter {
    /// Evaluates the chunk with this index, after the one that ended in `earlier`.
    pub(crate) fn workspace_chunk(
        &self,
        host: &dyn Host,
        source: &WorkspaceSource,
        index: usize,
        earlier: Option<&ChunkEnd>,
        recorder: &Recorder,
    ) -> Result<(Chunk, ChunkEnd)> {
        let existing = earlier.map(|end| end.existing.clone()).unwrap_or_default();
        let definitions = RefCell::new(Definitions { existing, ..Definitions::default() });
        let scope = Scope { services: &self.services, host, recorder, activities: &[&definitions] };
        let ast = source::parse_adapted(&source.file.to_string(), source.chunk(index), FileKind::Workspace)?;
        let earlier = earlier.map(|end| &end.globals);
        let globals = loader::evaluate(self, &scope, &source.file, ast, self.workspace_globals(), earlier)?;
        let Definitions { repos, existing } = definitions.into_inner();
        let is_last = index + 1 >= source.starts.len();
        Ok((Chunk { repos, is_last }, ChunkEnd { globals, existing }))
    }

    fn workspace_globals(&self) -> &Globals {
        self.workspace_globals.get_or_init(|| {
            let environment = &self.services.environment;
            let mut globals =
                lang::core_globals().with(lang::library).with(native::workspace_functions).with(functions);
            globals.set("__workspace_dir__", ByteText::from(environment.workspace.as_path()).as_wide());
            globals.set(
                "__embedded_dir__",
                ByteText::from(self.services.embedded_directory().as_path()).as_wide(),
            );
            for rule in ["android_sdk_repository", "android_ndk_repository"] {
                globals.set(rule, lang::Inert::new(rule));
            }
            globals.build()
        })
    }
}

#[starlark_module]
fn functions(globals: &mut GlobalsBuilder) {
    fn local_config_platform(name: &str, eval: &mut Evaluator) -> anyhow::Result<NoneType> {
        let rule = Symbol::builtin("host.bzl", "local_config_platform");
        define(rule, None, [("name".to_owned(), name.into())].into(), eval).map(|()| NoneType)
    }

    fn workspace<'v>(
        name: &str,
        #[starlark(require = named)] managed_directories: Option<Value<'v>>,
    ) -> anyhow::Result<NoneType> {
        _ = managed_directories;
        check_repo_name(name)?;
        Ok(NoneType)
    }
}
