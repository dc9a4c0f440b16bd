//! Tensors whose values are known before any run: weights, and shapes.

use abft_model::Graph;
use abft_model::plumbing::length::{terms, varies};
use bytemuck::{Pod, Zeroable, pod_read_unaligned as read};
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    F32,
    U8,
    I8,
    I32,
    I64,
    Bool,
    /// An `I64` that may depend on the batch size or on the length. See [`Size`].
    Size,
    /// By its number in ONNX.
    Other(i64),
}

impl Type {
    pub fn of(number: i64) -> Self {
        match number {
            1 => Self::F32,
            2 => Self::U8,
            3 => Self::I8,
            6 => Self::I32,
            7 => Self::I64,
            9 => Self::Bool,
            other => Self::Other(other),
        }
    }

    /// The bytes of a value, or 0 if we never read one.
    pub fn bytes(self) -> usize {
        match self {
            Self::U8 | Self::I8 | Self::Bool => 1,
            Self::F32 | Self::I32 => 4,
            Self::I64 => 8,
            Self::Size => size_of::<Size>(),
            Self::Other(_) => 0,
        }
    }

    pub fn is_code(self) -> bool {
        matches!(self, Self::U8 | Self::I8)
    }
}

/// The number `factor·B + rest`, where B is the first size of the input `source`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Size {
    pub factor: i64,
    pub rest: i64,
    pub source: usize,
    /// 1 if `factor` or `rest` holds the number that stands for the length of a sequence.
    pub has_length: usize,
}

impl Size {
    pub fn fixed(rest: i64) -> Self {
        Self { factor: 0, rest, source: 0, has_length: 0 }
    }

    /// One of a tensor's sizes, which may depend on the length.
    pub fn of_axis(size: usize) -> Self {
        Self { has_length: varies(size).into(), ..Self::fixed(size as i64) }
    }

    /// Its value, unless that depends on the batch size or on the length.
    pub fn known(self) -> Option<i64> {
        self.for_a_request().filter(|_| self.has_length == 0)
    }

    /// Its value as a graph holds it, unless that depends on the batch size.
    pub fn for_a_request(self) -> Option<i64> {
        (self.factor == 0).then_some(self.rest)
    }

    /// What [`Size::for_a_request`] is at the least length, and at the greatest.
    pub fn ends(self) -> Option<[i64; 2]> {
        let number = self.for_a_request()?;
        let (times, rest) = terms(number.unsigned_abs() as usize);
        if self.has_length != 0 && varies(times) {
            return None; // It has the square of the length.
        }
        let at = |length: usize| (times.saturating_mul(length) as i64).saturating_add(rest as i64);
        let ends = [1, Graph::MAX_LENGTH].map(|length| at(length) * number.signum());
        Some(if self.has_length == 0 { [number; 2] } else { ends })
    }
}

/// A code q stands for `scale·(q − zero point)`.
#[derive(Clone, Debug, PartialEq)]
pub struct Quantization {
    /// One of each, or one for each place along the `axis`.
    pub scales: Vec<f32>,
    pub zero_points: Vec<i32>,
    pub axis: Option<usize>,
}

#[derive(Clone, Debug)]
enum Bytes<'a> {
    Lent(&'a [u8]),
    Own(Rc<Vec<u8>>),
}

impl std::ops::Deref for Bytes<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Lent(bytes) => bytes,
            Self::Own(bytes) => bytes,
        }
    }
}

impl PartialEq for Bytes<'_> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq::<[u8]>(&**self, &**other) || **self == **other
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Array<'a> {
    /// That of the initializer that it comes from, or else empty.
    pub name: Rc<str>,
    /// The type of its bytes.
    pub stored: Type,
    pub shape: Vec<usize>,
    /// With this, its values are the floats that its bytes stand for.
    pub quantization: Option<Rc<Quantization>>,
    bytes: Bytes<'a>,
}

impl<'a> Array<'a> {
    /// `bytes` must have the values of the shape.
    pub fn lent(name: &str, stored: Type, shape: Vec<usize>, bytes: &'a [u8]) -> Self {
        Self { name: name.into(), stored, shape, quantization: None, bytes: Bytes::Lent(bytes) }
    }

    pub fn new<T: Pod>(stored: Type, shape: &[usize], values: &[T]) -> Self {
        let bytes = Bytes::Own(Rc::new(bytemuck::cast_slice(values).to_vec()));
        Self { bytes, ..Self::lent("", stored, shape.to_vec(), &[]) }
    }

    pub fn scalar(value: f32) -> Self {
        Self::new(Type::F32, &[], &[value])
    }

    /// Of the type `element`, unless one of them depends on the batch size.
    pub fn of_sizes(element: Type, shape: &[usize], sizes: &[Size]) -> Self {
        let Some(all) = sizes.iter().map(|it| it.known()).collect::<Option<Vec<_>>>() else {
            return Self::new(Type::Size, shape, sizes);
        };
        match element {
            Type::I32 => {
                Self::new(element, shape, &Vec::from_iter(all.iter().map(|&it| it as i32)))
            }
            Type::Bool => {
                Self::new(element, shape, &Vec::from_iter(all.iter().map(|&it| u8::from(it != 0))))
            }
            _ => Self::new(Type::I64, shape, &all),
        }
    }

    /// The type of its values.
    pub fn element(&self) -> Type {
        if self.quantization.is_some() { Type::F32 } else { self.stored }
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// A stored integer.
    pub fn size(&self, at: usize) -> Option<Size> {
        let own = &self.bytes[at * self.stored.bytes()..][..self.stored.bytes()];
        Some(match self.stored {
            Type::U8 | Type::Bool => Size::fixed(own[0].into()),
            Type::I8 => Size::fixed(own[0].cast_signed().into()),
            Type::I32 => Size::fixed(read::<i32>(own).into()),
            Type::I64 => Size::fixed(read(own)),
            Type::Size => read(own),
            Type::F32 | Type::Other(_) => return None,
        })
    }

    /// Its values, if they are integers.
    pub fn sizes(&self) -> Option<Vec<Size>> {
        let are_integers = !matches!(self.element(), Type::F32 | Type::Other(_));
        (0..self.len()).map(|at| self.size(at)).collect::<Option<_>>().filter(|_| are_integers)
    }

    /// The same, if none depends on the batch size.
    pub fn ints(&self) -> Option<Vec<i64>> {
        self.sizes()?.into_iter().map(Size::known).collect()
    }

    /// The scale and the zero point of one value.
    pub fn quantization_at(&self, at: usize) -> (f32, i32) {
        let Some(by) = &self.quantization else { return (1.0, 0) };
        let along =
            |axis: usize| at / self.shape[axis + 1..].iter().product::<usize>() % self.shape[axis];
        let place = by.axis.map_or(0, along);
        (by.scales[place], by.zero_points[place])
    }

    /// One value as a float. It is NaN if it is not known.
    pub fn float(&self, at: usize) -> f32 {
        if self.stored == Type::F32 {
            return read(&self.bytes[4 * at..][..4]);
        }
        let ((scale, zero_point), code) = (self.quantization_at(at), self.size(at));
        code.and_then(Size::known)
            .map_or(f32::NAN, |it| (it - i64::from(zero_point)) as f32 * scale)
    }

    pub fn floats(&self) -> Vec<f32> {
        (0..self.len()).map(|at| self.float(at)).collect()
    }

    /// The same name with other floats.
    pub fn with_floats(&self, shape: &[usize], values: &[f32]) -> Self {
        Self { name: self.name.clone(), ..Self::new(Type::F32, shape, values) }
    }

    /// The same values without a scale for each place along an axis, so that they can be moved.
    pub fn movable(&self) -> Self {
        let has_axis = self.quantization.as_ref().is_some_and(|it| it.axis.is_some());
        if has_axis { self.with_floats(&self.shape, &self.floats()) } else { self.clone() }
    }

    /// An array of `shape`, whose bytes at each position are those at `source(position)` here.
    pub fn gathered(&self, shape: &[usize], source: impl Fn(usize) -> usize) -> Self {
        let (size, len) = (self.stored.bytes(), shape.iter().product());
        let bytes = (0..len).flat_map(|at| &self.bytes[source(at) * size..][..size]).copied();
        Self { shape: shape.to_vec(), bytes: Bytes::Own(Rc::new(bytes.collect())), ..self.clone() }
    }
}
