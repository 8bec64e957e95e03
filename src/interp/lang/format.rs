//! `%` and `str.format`, which give `str()` of a label where the crate gives its `repr()`.

use anyhow::{Context, Result, anyhow, bail};
use starlark::collections::SmallMap;
use starlark::values::float::UnpackFloat;
use starlark::values::tuple::TupleRef;
use starlark::values::{Heap, UnpackValue, Value};

use super::repr::{float_text, write_repr, write_str};

pub(super) fn percent<'v>(template: &str, operand: Value<'v>, heap: Heap<'v>) -> Result<String> {
    let single = [operand];
    let mut arguments = TupleRef::from_value(operand).map_or(&single[..], TupleRef::content).iter().copied();
    let mut out = String::with_capacity(template.len() + 16);
    let mut rest = template;
    while let Some((literal, after)) = rest.split_once('%') {
        out.push_str(literal);
        let mut characters = after.chars();
        let conversion = characters.next().context("the format string ends in a lone %; write %%")?;
        rest = characters.as_str();
        let mut next = || arguments.next().context("not enough arguments for the format string");
        match conversion {
            '%' => out.push('%'),
            's' => write_str(&mut out, next()?)?,
            'r' => write_repr(&mut out, next()?)?,
            'd' | 'o' | 'x' | 'X' | 'e' | 'E' | 'f' | 'F' | 'g' | 'G' => {
                out += &number(conversion, next()?, heap)?
            }
            other => bail!("unsupported format character {other:?}; write %% for a percent sign"),
        }
    }
    if arguments.next().is_some() {
        bail!("too many arguments for the format string");
    }
    Ok(out + rest)
}

fn number<'v>(conversion: char, value: Value<'v>, heap: Heap<'v>) -> Result<String> {
    // As in Java, a negative number that fits a machine word is shown as its bits.
    let bits = value.unpack_i32().map(|small| small.cast_unsigned().into());
    let bits = bits.or_else(|| i64::unpack_value(value).ok().flatten().map(i64::cast_unsigned));
    let float = UnpackFloat::unpack_value(value).ok().flatten();
    Ok(match (conversion, bits, float) {
        ('o', Some(bits), _) => format!("{bits:o}"),
        ('x', Some(bits), _) => format!("{bits:x}"),
        ('X', Some(bits), _) => format!("{bits:X}"),
        ('g', _, Some(float)) => float_text(float.0),
        ('G', _, Some(float)) => float_text(float.0).to_uppercase(),
        _ => {
            let text = heap.alloc(format!("%{conversion}")).percent(heap.alloc((value,)), heap);
            text.map_err(|error| anyhow!("{}", error.without_diagnostic()))?.to_str()
        }
    })
}

pub(super) fn braces<'v>(
    template: &str,
    positional: &[Value<'v>],
    named: &SmallMap<&str, Value<'v>>,
) -> Result<String> {
    let mut out = String::with_capacity(template.len() + 16);
    let (mut automatic, mut is_manual) = (0, false);
    let mut rest = template;
    while let Some(index) = rest.find(['{', '}']) {
        let (brace, after) = rest[index..].split_at(1);
        out.push_str(&rest[..index]);
        if let Some(after) = after.strip_prefix(brace) {
            out.push_str(brace);
            rest = after;
            continue;
        }
        let Some((field, after)) = after.split_once('}').filter(|_| brace == "{") else {
            bail!("unmatched {brace} in the format string; write it twice to keep it");
        };
        rest = after;
        let (field, conversion) = field.split_once('!').unwrap_or((field, "s"));
        let position = if field.is_empty() {
            automatic += 1;
            Some(automatic - 1)
        } else {
            field.parse::<usize>().ok().inspect(|_| is_manual = true)
        };
        if is_manual && automatic > 0 {
            bail!("the format string mixes {{}} with numbered fields");
        }
        let value = match position {
            Some(index) => positional.get(index).with_context(|| format!("no argument for field {index}"))?,
            None => named.get(&field).with_context(|| format!("no argument for the field {{{field}}}"))?,
        };
        match conversion {
            "s" => write_str(&mut out, *value)?,
            "r" => write_repr(&mut out, *value)?,
            other => bail!("unknown conversion !{other} in the format string"),
        }
    }
    Ok(out + rest)
}
