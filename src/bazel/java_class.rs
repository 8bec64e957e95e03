//! Reads the strings of a compiled Java class.

use std::collections::BTreeMap;

const LDC: u8 = 0x12;
const LDC_W: u8 = 0x13;
const LOAD_THIS: u8 = 0x2a;

pub(super) struct Class<'a> {
    /// The texts of the constant pool, by their slots.
    texts: BTreeMap<u16, &'a str>,
    /// The slot of each string constant, and that of its text.
    strings: Vec<(u16, u16)>,
    /// All that follows the pool, the code among it.
    rest: &'a [u8],
}

impl<'a> Class<'a> {
    /// Parses the constant pool of a class file. Returns `None` if the file is cut short.
    pub(super) fn read(bytes: &'a [u8]) -> Option<Self> {
        let number = |bytes: &[u8]| Some(u16::from_be_bytes(*bytes.first_chunk()?));
        let (count, mut slot) = (number(bytes.get(8..)?)?, 1_u16);
        let mut class = Self { texts: BTreeMap::new(), strings: Vec::new(), rest: bytes.get(10..)? };
        while slot < count {
            let (tag, body) = class.rest.split_first()?;
            let (size, slots) = match tag {
                1 => (2 + usize::from(number(body)?), 1),
                5 | 6 => (8, 2),
                3 | 4 | 9..=12 | 17 | 18 => (4, 1),
                15 => (3, 1),
                _ => (2, 1),
            };
            match tag {
                1 => class.texts.extend(str::from_utf8(body.get(2..size)?).map(|text| (slot, text))),
                8 => class.strings.push((slot, number(body)?)),
                _ => {}
            }
            (class.rest, slot) = (body.get(size..)?, slot.checked_add(slots)?);
        }
        Some(class)
    }

    pub(super) fn texts(&self) -> impl Iterator<Item = &'a str> {
        self.texts.values().copied()
    }

    /// Lists the strings that code passes on together with a field, as in `set("key", this.value)`.
    pub(super) fn strings_before_a_field(&self) -> impl Iterator<Item = &'a str> {
        let is_used = |(slot, _): &&(u16, u16)| {
            let code = match slot.to_be_bytes() {
                [0, low] => vec![LDC, low, LOAD_THIS],
                [high, low] => vec![LDC_W, high, low, LOAD_THIS],
            };
            memchr::memmem::find(self.rest, &code).is_some()
        };
        self.strings.iter().filter(is_used).filter_map(|(_, text)| self.texts.get(text).copied())
    }
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(bytes: &[u8]) {
    if let Some(class) = Class::read(bytes) {
        assert!(class.strings_before_a_field().all(|string| class.texts().any(|text| text == string)));
    }
}
