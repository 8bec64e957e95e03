//! Lends the netrc parser to our own `@bazel_tools`, whose `parse_netrc` calls it.

use anyhow::bail;
use starlark::environment::GlobalsBuilder;
use starlark::starlark_module;
use starlark::values::dict::AllocDict;
use starlark::values::{Heap, Value};

use crate::byte_text::{narrow, readable, widen};
use crate::net::netrc::{Dialect, KEYWORDS, Netrc};
use crate::text;

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn _repofetch_parse_netrc_<'v>(
        #[starlark(require = pos)] contents: &str,
        #[starlark(require = pos)] file_name: &str,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        let netrc = Netrc::parse(&widen(&text::unmark(&narrow(contents))), Dialect::Starlark);
        if let Some(line) = netrc.first_odd_line {
            // The word is not shown: it may be the second half of a password.
            bail!(
                "{}:{line}: expected default or one of {}; put a value that has spaces in double quotes",
                readable(file_name),
                KEYWORDS.join(", ")
            );
        }
        Ok(heap.alloc(AllocDict(netrc.hosts.into_iter().map(|(host, fields)| (host, AllocDict(fields))))))
    }
}
