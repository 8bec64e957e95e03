//! `set`. The crate's has other methods and another order, and its operators never work in place.

use allocative::Allocative;
use anyhow::{Context, anyhow};
use starlark::collections::{Hashed, SmallSet};
use starlark::environment::{GlobalsBuilder, Methods, MethodsBuilder};
use starlark::values::dict::{AllocDict, DictMut, DictRef};
use starlark::values::none::NoneType;
use starlark::values::tuple::UnpackTuple;
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueError,
    ValueLifetimeless, ValueLike, starlark_value,
};
use starlark::{methods_static, starlark_complex_value, starlark_module};

use super::limits;

/// The elements are the keys of a dict, which keeps their order and freezes with its module.
#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
pub(super) struct SetGen<V: ValueLifetimeless>(V);

starlark_complex_value!(pub(super) Set);
display_as!(SetGen<V>, "set(...)");
methods_static!(METHODS = methods);

/// One of the ways in which a set is changed by collections.
type Change<'v> = fn(&Set<'v>, &[Value<'v>], Heap<'v>) -> starlark::Result<NoneType>;

fn elements_of<'v>(collection: Value<'v>, heap: Heap<'v>) -> starlark::Result<SmallSet<Value<'v>>> {
    let mut elements = SmallSet::new();
    for item in limits::items(collection, heap)? {
        elements.insert_hashed(item.get_hashed()?);
    }
    Ok(elements)
}

impl<'v> Set<'v> {
    fn empty(heap: Heap<'v>) -> Self {
        Self(heap.alloc(AllocDict::EMPTY))
    }

    pub(super) fn elements(&self) -> Vec<Value<'v>> {
        DictRef::from_value(self.0).map(|dict| dict.keys().collect()).unwrap_or_default()
    }

    fn hashed_elements(&self) -> Vec<Hashed<Value<'v>>> {
        let dict = DictRef::from_value(self.0);
        dict.map(|dict| dict.iter_hashed().map(|(key, _)| key).collect()).unwrap_or_default()
    }

    fn open(&self) -> anyhow::Result<DictMut<'v>> {
        DictMut::from_value(self.0).ok().context("this set is frozen, and cannot be changed")
    }

    fn replace(&self, elements: impl IntoIterator<Item = Hashed<Value<'v>>>) -> starlark::Result<NoneType> {
        let mut dict = self.open()?;
        dict.aref.clear();
        elements.into_iter().for_each(|element| _ = dict.aref.insert_hashed(element, Value::new_none()));
        Ok(NoneType)
    }

    fn retain(&self, keeps: impl Fn(Hashed<&Value<'v>>) -> bool) -> starlark::Result<NoneType> {
        self.replace(self.hashed_elements().into_iter().filter(|element| keeps(element.as_ref())))
    }

    pub(super) fn add_all(&self, others: &[Value<'v>], heap: Heap<'v>) -> starlark::Result<NoneType> {
        for other in others {
            let (added, mut dict) = (elements_of(*other, heap)?, self.open()?);
            added
                .into_iter_hashed()
                .for_each(|element| _ = dict.aref.insert_hashed(element, Value::new_none()));
        }
        Ok(NoneType)
    }

    pub(super) fn keep_common(&self, others: &[Value<'v>], heap: Heap<'v>) -> starlark::Result<NoneType> {
        for other in others {
            let kept = elements_of(*other, heap)?;
            self.retain(|element| kept.contains_hashed(element))?;
        }
        Ok(NoneType)
    }

    pub(super) fn remove_all(&self, others: &[Value<'v>], heap: Heap<'v>) -> starlark::Result<NoneType> {
        for other in others {
            let removed = elements_of(*other, heap)?;
            self.retain(|element| !removed.contains_hashed(element))?;
        }
        Ok(NoneType)
    }

    pub(super) fn toggle_all(&self, others: &[Value<'v>], heap: Heap<'v>) -> starlark::Result<NoneType> {
        for other in others {
            let (ours, theirs) = (elements_of(self.0, heap)?, elements_of(*other, heap)?);
            let both = ours.iter_hashed().chain(theirs.iter_hashed());
            let single =
                both.filter(|element| ours.contains_hashed(*element) != theirs.contains_hashed(*element));
            self.replace(single.map(Hashed::copied))?;
        }
        Ok(NoneType)
    }

    /// A new set: this one after the change.
    fn changed(&self, change: Change<'v>, others: &[Value<'v>], heap: Heap<'v>) -> starlark::Result<Self> {
        let copy = Self::empty(heap);
        copy.replace(self.hashed_elements())?;
        change(&copy, others, heap)?;
        Ok(copy)
    }

    /// How many of its elements `other` has too, and how many `other` has.
    fn overlap(&self, other: Value<'v>, heap: Heap<'v>) -> starlark::Result<(usize, usize)> {
        let theirs = elements_of(other, heap)?;
        let shared = self.hashed_elements().into_iter().filter(|ours| theirs.contains_hashed(ours.as_ref()));
        Ok((shared.count(), theirs.len()))
    }

    /// Unlike the methods, the operators take only sets.
    fn operate(
        &self,
        sign: &str,
        change: Change<'v>,
        other: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        match Self::from_value(other) {
            Some(_) => Ok(heap.alloc(self.changed(change, &[other], heap)?)),
            None => ValueError::unsupported_with(self, sign, other),
        }
    }
}

#[starlark_value(type = "set")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for SetGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }

    fn to_bool(&self) -> bool {
        self.0.to_value().to_bool()
    }

    fn length(&self) -> starlark::Result<i32> {
        self.0.to_value().length()
    }

    fn is_in(&self, other: Value<'v>) -> starlark::Result<bool> {
        self.0.to_value().is_in(other)
    }

    fn equals(&self, other: Value<'v>) -> starlark::Result<bool> {
        Set::from_value(other).map_or(Ok(false), |other| self.0.to_value().equals(other.0))
    }

    fn iterate_collect(&self, _: Heap<'v>) -> starlark::Result<Vec<Value<'v>>> {
        Ok(SetGen(self.0.to_value()).elements())
    }

    fn bit_or(&self, other: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        SetGen(self.0.to_value()).operate("|", Set::add_all, other, heap)
    }

    fn bit_and(&self, other: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        SetGen(self.0.to_value()).operate("&", Set::keep_common, other, heap)
    }

    fn bit_xor(&self, other: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        SetGen(self.0.to_value()).operate("^", Set::toggle_all, other, heap)
    }

    fn sub(&self, other: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        SetGen(self.0.to_value()).operate("-", Set::remove_all, other, heap)
    }
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn set<'v>(
        #[starlark(require = pos)] elements: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Set<'v>> {
        let set = Set::empty(heap);
        set.add_all(elements.as_slice(), heap)?;
        Ok(set)
    }
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    fn add<'v>(this: &Set<'v>, #[starlark(require = pos)] element: Value<'v>) -> starlark::Result<NoneType> {
        this.open()?.aref.insert_hashed(element.get_hashed()?, Value::new_none());
        Ok(NoneType)
    }

    fn clear<'v>(this: &Set<'v>) -> starlark::Result<NoneType> {
        this.replace([])
    }

    fn discard<'v>(
        this: &Set<'v>,
        #[starlark(require = pos)] element: Value<'v>,
    ) -> starlark::Result<NoneType> {
        this.open()?.aref.remove_hashed(element.get_hashed()?);
        Ok(NoneType)
    }

    fn remove<'v>(
        this: &Set<'v>,
        #[starlark(require = pos)] element: Value<'v>,
    ) -> starlark::Result<NoneType> {
        let removed = this.open()?.aref.remove_hashed(element.get_hashed()?);
        Ok(removed.map(|_| NoneType).ok_or_else(|| anyhow!("the set does not hold {element}"))?)
    }

    fn pop<'v>(this: &Set<'v>) -> anyhow::Result<Value<'v>> {
        let mut dict = this.open()?;
        let (first, _) = dict.aref.iter_hashed().next().context("the set is empty")?;
        dict.aref.remove_hashed(first);
        Ok(first.into_key())
    }

    fn union<'v>(
        this: &Set<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Set<'v>> {
        this.changed(Set::add_all, &others.items, heap)
    }

    fn update<'v>(
        this: &Set<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<NoneType> {
        this.add_all(&others.items, heap)
    }

    fn intersection<'v>(
        this: &Set<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Set<'v>> {
        this.changed(Set::keep_common, &others.items, heap)
    }

    fn intersection_update<'v>(
        this: &Set<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<NoneType> {
        this.keep_common(&others.items, heap)
    }

    fn difference<'v>(
        this: &Set<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Set<'v>> {
        this.changed(Set::remove_all, &others.items, heap)
    }

    fn difference_update<'v>(
        this: &Set<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<NoneType> {
        this.remove_all(&others.items, heap)
    }

    fn symmetric_difference<'v>(
        this: &Set<'v>,
        #[starlark(require = pos)] other: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<Set<'v>> {
        this.changed(Set::toggle_all, &[other], heap)
    }

    fn symmetric_difference_update<'v>(
        this: &Set<'v>,
        #[starlark(require = pos)] other: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<NoneType> {
        this.toggle_all(&[other], heap)
    }

    fn isdisjoint<'v>(
        this: &Set<'v>,
        #[starlark(require = pos)] other: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<bool> {
        this.overlap(other, heap).map(|(shared, _)| shared == 0)
    }

    fn issubset<'v>(
        this: &Set<'v>,
        #[starlark(require = pos)] other: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<bool> {
        this.overlap(other, heap).map(|(shared, _)| shared == this.elements().len())
    }

    fn issuperset<'v>(
        this: &Set<'v>,
        #[starlark(require = pos)] other: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<bool> {
        this.overlap(other, heap).map(|(shared, theirs)| shared == theirs)
    }
}
