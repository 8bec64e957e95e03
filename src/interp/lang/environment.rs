//! What the language needs to know of the evaluation that it runs in.

use anyhow::Result;
use starlark::eval::Evaluator;

use crate::interp::scope::Scope;
use crate::release::Release;

impl<'e> Scope<'e> {
    pub(super) fn release(&self) -> &'e Release {
        &self.services().release
    }
}

pub(super) fn environment<'a, 'e>(eval: &Evaluator<'_, 'a, 'e>) -> Result<&'a Scope<'e>> {
    Scope::of(eval)
}
