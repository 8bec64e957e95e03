//! Adapts Bazel's Starlark to the `starlark` crate's, as text and with every line kept in place.
//!
//! The crate lets nobody replace the methods of its built-in types, nor change a syntax tree but
//! for its binary operators. So `x.format(…)` becomes `_bazel_text_(x).format(…)`, which finds
//! Bazel's method; `lang::adapters` has all such functions. The same pass mends string literals and
//! tabs, and refuses nesting that would overflow the stack.

mod scanner;
mod tokens;
mod types;

use anyhow::{Result, anyhow, bail};
use starlark::syntax::{AstModule, Dialect};
use starlark_syntax::syntax::ast::{AstExpr, AstLiteral, BinOp, Expr};

use super::lang::operators;
use super::traceback;
use crate::{byte_text, text};

const BZL: Dialect =
    Dialect { enable_keyword_only_arguments: true, enable_load_reexport: false, ..Dialect::Standard };

#[derive(Clone, Copy)]
pub(super) enum FileKind {
    Bzl,
    Module,
    Workspace,
}

impl FileKind {
    fn dialect(self) -> Dialect {
        match self {
            Self::Bzl => BZL,
            Self::Module => Dialect { enable_def: false, enable_lambda: false, enable_load: false, ..BZL },
            Self::Workspace => Dialect { enable_def: false, enable_lambda: false, ..BZL },
        }
    }
}

pub(super) fn parse(name: &str, bytes: &[u8], kind: FileKind) -> Result<AstModule> {
    parse_adapted(name, adapt(name, bytes)?, kind)
}

pub(super) fn parse_adapted(name: &str, source: String, kind: FileKind) -> Result<AstModule> {
    let mut ast = AstModule::parse(name, source, &kind.dialect()).map_err(traceback::render)?;
    let mut has_floats = false;
    ast.statement().visit_expr(|expression| has_floats = has_floats || makes_floats(expression));
    ast.replace_binary_operators(operators::replacements(has_floats));
    Ok(ast)
}

fn makes_floats(expression: &AstExpr) -> bool {
    let mut found = match &expression.node {
        Expr::Literal(AstLiteral::Float(_)) | Expr::Op(_, BinOp::Divide, _) => true,
        Expr::Identifier(name) => name.ident == "float",
        _ => false,
    };
    expression.visit_expr(|inner| found = found || makes_floats(inner));
    found
}

pub(super) fn adapt(name: &str, bytes: &[u8]) -> Result<String> {
    let bytes = text::unmark(bytes);
    let source = byte_text::widen(&bytes);
    // Its first comment would swallow the whole file.
    if !source.contains('\n') && source.trim_end().contains('\r') {
        bail!(
            "{}: its lines end in bare carriage returns; save it with LF or CRLF",
            traceback::display_name(name)
        );
    }
    let tokens = tokens::tokens(&source);
    match types::erase(&source, &tokens) {
        Some(source) => scanner::rewrite(&source, &tokens::tokens(&source)),
        None => scanner::rewrite(&source, &tokens),
    }
    .map_err(|(line, error)| anyhow!("{}:{line}: {error}", traceback::display_name(name)))
}

/// Adapting keeps every line, and leaves valid what the crate takes as it was written.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(bytes: &[u8]) {
    let Ok(adapted) = adapt("fuzz", bytes) else { return };
    let source = byte_text::widen(&text::unmark(bytes)).to_string();
    assert_eq!(adapted.matches('\n').count(), source.matches('\n').count());
    if let Err(error) = parse_adapted("fuzz", adapted.clone(), FileKind::Bzl) {
        // To Bazel `cast` is syntax, and takes fewer arguments than a call could.
        assert!(
            source.contains("cast") || AstModule::parse("fuzz", source, &BZL).is_err(),
            "{adapted:?}: {error}"
        );
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::interp::lang::adapters;

    fn adapted(source: &str) -> String {
        let text = adapt("test", source.as_bytes()).unwrap();
        text.replace(adapters::TEXT, "T").replace(adapters::SLICE, "S").replace(adapters::UPDATE, "U")
    }

    #[test]
    fn wraps_the_whole_receiver() {
        assert_eq!(adapted("a.b[0](1).strip().lower()"), "T(T(a.b[0](1)).strip()).lower()");
        assert_eq!(adapted("x = 1 if'{}'.format(y)else z.key"), "x = 1 if T('{}').format(y)else z.key");
        assert_eq!(adapted("a[b[1:]:2:3].strip()"), "T(S(a)[S(b)[1:]:2:3]).strip()");
        assert_eq!(adapted("d[a.lower(), [1, 2]] = 1"), "d[(T(a).lower(), [1, 2])] = 1");
        assert_eq!(adapted("# a.get(\n'a.get('"), "# a.get(\n'a.get('");
    }

    #[test]
    fn wraps_a_spread_argument_and_no_parameter() {
        let adapted = |source| adapted(source).replace(adapters::SPREAD, "A");
        assert_eq!(adapted("f(a * b, *g(*c).strip(), **d)"), "f(a * b, *A(T(g(*A(c))).strip()), **d)");
        assert_eq!(
            adapted("def f(a, *b): g(lambda c, *d: e, *[1, 2])"),
            "def f(a, *b): g(lambda c, *d: e, *A([1, 2]))"
        );
    }

    #[test]
    fn closes_an_update_before_the_comment() {
        assert_eq!(
            adapted("a[0] %= 1, 2 # note\nb |= c\r\n"),
            "a[0] += U(\"%\", ( 1, 2)) # note\nb += U(\"|\", ( c))\r\n"
        );
    }

    #[test]
    fn refuses_long_chains() {
        for source in ["-".repeat(9000) + "1", "1+".repeat(9000) + "1", "elif x:\n  pass\n".repeat(9000)] {
            assert!(adapt("test", source.as_bytes()).unwrap_err().to_string().contains("chains"));
        }
        assert!(adapt("test", format!("[{}]", "1 + 1,".repeat(9000)).as_bytes()).is_ok());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 500, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_text_keeps_its_lines(
            source in r#"(r|a|:|,|\]|def f|->|=|type |cast\(|for |in|async|\*\*|\.get\(|\.|\(|\)|\[|"|"""|'|\\|%=|#|;|é|\t|\r|\n| |1){0,30}"#
        ) {
            let source = format!("\n{source}");
            prop_assert_eq!(adapted(&source).matches('\n').count(), source.matches('\n').count());
        }
    }
}
