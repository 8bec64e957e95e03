//! `%` and `str.format`, which give `str()` of a label where the crate gives its `repr()`.

use anyhow::{Context, Result, bail};
use num_bigint::BigInt;
use starlark::collections::SmallMap;
use starlark::values::Value;
use starlark::values::tuple::TupleRef;

use super::numbers;
use super::repr::{Printing, float_text};

pub(super) fn percent(template: &str, operand: Value, printing: Printing) -> Result<String> {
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
            's' => printing.write_str(&mut out, next()?)?,
            'r' => printing.write_repr(&mut out, next()?)?,
            'd' | 'o' | 'x' | 'X' => out += &integer(conversion, &numbers::to_integer(next()?)?),
            'e' | 'E' | 'f' | 'F' | 'g' | 'G' => out += &float(conversion, numbers::to_float(next()?)?),
            other => bail!("unsupported format character {other:?}; write %% for a percent sign"),
        }
    }
    if arguments.next().is_some() {
        bail!("too many arguments for the format string");
    }
    Ok(out + rest)
}

fn integer(conversion: char, number: &BigInt) -> String {
    // As in Java, a negative number that fits a machine word is shown as its bits.
    let bits = i32::try_from(number).map(|small| small.cast_unsigned().into());
    let bits = bits.or_else(|_| i64::try_from(number).map(i64::cast_unsigned));
    let bits = bits.map_or_else(|_| number.clone(), BigInt::from);
    match conversion {
        'o' => format!("{bits:o}"),
        'x' => format!("{bits:x}"),
        'X' => format!("{bits:X}"),
        _ => number.to_string(),
    }
}

/// As in Java, what is rounded is the shortest decimal that gives the number back, and halves round up.
fn float(conversion: char, number: f64) -> String {
    const PLACES: usize = 6;
    let shortest = format!("{:e}", number.abs());
    let Some((digits, Ok(exponent))) = shortest
        .split_once('e')
        .map(|(digits, exponent)| (digits.replace('.', ""), exponent.parse::<isize>()))
    else {
        return float_text(number);
    };
    // The digits down to the last place, where so many stand before the point.
    let rounded = |before_point: isize| {
        let kept = PLACES.checked_add_signed(before_point + 1).unwrap_or_default();
        let with_next: BigInt = format!("0{digits:0<kept$.kept$}").parse().unwrap_or_default();
        let text = format!("{:0>width$}", ((with_next + 5_u8) / 10_u8).to_string(), width = PLACES + 1);
        let (whole, fraction) = text.split_at(text.len() - PLACES);
        (whole.to_owned(), fraction.to_owned())
    };
    let sign = if number.is_sign_negative() { "-" } else { "" };
    let text = match conversion.to_ascii_lowercase() {
        'f' => {
            let (whole, fraction) = rounded(exponent + 1);
            format!("{sign}{whole}.{fraction}")
        }
        'e' => {
            let (whole, fraction) = rounded(1);
            format!("{sign}{}.{fraction}e{:+03}", &whole[..1], exponent + isize::from(whole.len() > 1))
        }
        _ => float_text(number),
    };
    if conversion.is_ascii_uppercase() { text.to_uppercase() } else { text }
}

pub(super) fn braces<'v>(
    template: &str,
    positional: &[Value<'v>],
    named: &SmallMap<&str, Value<'v>>,
    printing: Printing,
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
            "s" => printing.write_str(&mut out, *value)?,
            "r" => printing.write_repr(&mut out, *value)?,
            other => bail!("unknown conversion !{other} in the format string"),
        }
    }
    Ok(out + rest)
}
