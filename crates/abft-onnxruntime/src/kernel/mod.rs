//! One group of nodes as a model, and its runs.

mod convert;

use crate::failure::Failure;
use crate::onnx::{Declarations, Dim, Graph, Type};
use crate::partition::translate;
use crate::translate::{Feed, Role, Signature, build};
use abft_model::{Cause, Check, Error, InputErrorKind, Model, Options, Tensor, Verdict};
use convert::Staged;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// An input of a run.
#[derive(Debug)]
pub struct Given<'a> {
    pub element: Type,
    pub shape: Vec<usize>,
    pub bytes: &'a [u8],
}

/// The inputs and outputs of one run, by their positions in the fused node.
pub trait Context<'a> {
    fn input(&mut self, at: usize) -> Result<Given<'a>, Failure>;
    /// It gives each output only once.
    fn output(&mut self, at: usize, shape: &[usize]) -> Result<&'a mut [u8], Failure>;
}

#[derive(Debug)]
pub struct Kernel {
    /// Only a drill writes it.
    model: RwLock<Model>,
    signature: Signature,
    /// The position of each source among the inputs of the fused node.
    places: Vec<usize>,
}

impl Kernel {
    /// `inputs` and `outputs` are those of the fused node of all nodes in `graph`.
    pub fn compile(
        graph: &Graph<'_>,
        [inputs, outputs]: [&[String]; 2],
        declared: &Declarations,
        options: Options,
    ) -> Result<Self, Failure> {
        let (order, outputs) = (graph.order(), Vec::from_iter(outputs.iter().map(String::as_str)));
        let once = || {
            translate(graph, (&order, &outputs), declared).map_err(|failures| {
                let (at, why) = &failures[0];
                Failure::Other(format!(
                    "abft cannot compile {:?}: {}",
                    graph.nodes[*at].name, why.0
                ))
            })
        };
        let (first, second) = (once()?, once()?);
        let (model, signature) = (build([&first, &second], options)?.into(), first.signature);
        let place = |name: &String| {
            let missing =
                || Failure::Other(format!("ONNX Runtime does not give abft the value {name:?}"));
            inputs.iter().position(|it| it == name).ok_or_else(missing)
        };
        let places =
            signature.sources.iter().map(|it| place(&it.0.name)).collect::<Result<_, _>>()?;
        Ok(Self { model, signature, places })
    }

    pub fn model(&self) -> RwLockReadGuard<'_, Model> {
        self.model.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn model_mut(&self) -> RwLockWriteGuard<'_, Model> {
        self.model.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Checks the types and shapes of the sources, and gives the number of requests and their length.
    fn requests(&self, given: &[Given<'_>]) -> Result<(usize, usize), Failure> {
        let (mut batch, mut length) = (None, None);
        for ((source, role), Given { element, shape, .. }) in
            self.signature.sources.iter().zip(given)
        {
            let (name, dims) = (&source.name, &source.declared.dims);
            let fits = |(dim, size): (&Dim, &usize)| !matches!(dim, Dim::Fixed(own) if own != size);
            if *element != source.declared.element
                || dims.len() != shape.len()
                || !dims.iter().zip(shape).all(fits)
            {
                let expected = &source.declared;
                return Err(Failure::Argument(format!(
                    "{name:?} is {element:?} of {shape:?}, but the model declares {expected:?}"
                )));
            }
            for (_, &own) in
                dims.iter().zip(shape).skip(1).filter(|it| matches!(it.0, Dim::Free(_)))
            {
                let (first, count) = *length.get_or_insert((name, own));
                if own != count {
                    let message =
                        format!("{name:?} has the length {own}, but {first:?} has {count}");
                    return Err(Failure::Argument(message));
                }
            }
            let own = match (role, &dims[0]) {
                (Role::Rows, Dim::Free(_)) => shape[0],
                (Role::Offsets(more), _) => shape[0].saturating_sub(*more),
                _ => continue,
            };
            let (first, count) = *batch.get_or_insert((name, own));
            if own != count {
                let advice = "abft does not broadcast along the batch";
                return Err(Failure::Argument(format!(
                    "{name:?} has {own} requests, but {first:?} has {count}; {advice}"
                )));
            }
        }
        Ok((
            batch.filter(|_| self.signature.is_batched).map_or(1, |it| it.1),
            length.map_or(0, |it| it.1),
        ))
    }

    /// `lend` runs its second argument on threads, given about how many nanoseconds that takes on one.
    pub fn run<'a>(
        &self,
        context: &mut impl Context<'a>,
        lend: impl Fn(usize, &mut dyn FnMut()),
    ) -> Result<Verdict, Failure> {
        let given =
            self.places.iter().map(|&at| context.input(at)).collect::<Result<Vec<_>, _>>()?;
        let ((requests, length), model) = (self.requests(&given)?, self.model());
        // The model needs the shape of one input to know the length.
        let stated = model.length_source().map(|(input, _)| {
            let own = model.inputs()[input]
                .shape
                .iter()
                .map(|&it| abft_model::Graph::size_at(it, length));
            (input, Vec::from_iter([requests].into_iter().chain(own)))
        });
        if let Some(most) = model.max_length().filter(|most| !(1..=*most).contains(&length)) {
            return Err(Failure::Argument(format!("the length is {length}, outside 1..={most}")));
        }
        let (mut outputs, mut wide) = (Vec::with_capacity(model.outputs().len()), Vec::new());
        for (at, product) in self.signature.products.iter().enumerate() {
            let mut shape = Vec::from_iter(
                product.shape.iter().map(|&it| abft_model::Graph::size_at(it, length)),
            );
            shape.iter_mut().take(1).for_each(|first| *first = first.saturating_mul(requests));
            let bytes = context.output(at, &shape)?;
            if product.element == Type::F32 {
                outputs.push((model.outputs()[at].name.as_str(), convert::floats_in(bytes)?));
            } else {
                wide.push((at, convert::zeros(bytes.len())?, bytes));
            }
        }
        let mut outputs: Vec<(&str, &mut [f32])> = outputs;
        outputs.extend(
            wide.iter_mut()
                .map(|(at, floats, _)| (model.outputs()[*at].name.as_str(), &mut floats[..])),
        );

        let mut attempt = |wraps: bool| {
            let stage = |feed: &Feed| {
                let rows = if let (Role::Ids(rows), true) = (feed.role, wraps) { rows } else { 0 };
                Staged::of(&given[feed.source], rows)
            };
            let staged = self.signature.feeds.iter().map(stage).collect::<Result<Vec<_>, _>>()?;
            let names = model.inputs().iter().map(|it| it.name.as_str());
            let (mut inputs, mut result) =
                (Vec::from_iter(names.zip(staged.iter().map(Tensor::from))), None);
            if let Some((input, shape)) = &stated {
                inputs[*input].1 = inputs[*input].1.shape(shape);
            }
            let work = requests.saturating_mul(model.nanoseconds() as usize);
            lend(work, &mut || result = Some(model.run(&inputs, &mut outputs)));
            // A copy has no check but this one, after its use.
            for ((name, _), (feed, used)) in
                inputs.iter().zip(self.signature.feeds.iter().zip(&staged))
            {
                if used.is_copy()
                    && model.options().check != Check::Off
                    && !used.is_same(&stage(feed)?)
                {
                    return Err(Failure::mismatch(name, Cause::Arguments));
                }
            }
            result.ok_or_else(|| Failure::Other("abft's model has not run".into()))
        };
        let is_jagged = |feed: &Feed| matches!(feed.role, Role::Ids(_));
        let verdict = match attempt(false)? {
            // Jagged ids are read where they lie, unless some count from the end.
            Err(Error::Input(it))
                if it.kind() == InputErrorKind::Index
                    && self.signature.feeds.iter().any(is_jagged) =>
            {
                attempt(true)?
            }
            other => other,
        }?;
        for (at, floats, bytes) in wide {
            let product = &self.signature.products[at];
            if !convert::narrow(&floats, product.element, bytes) {
                return Err(Failure::mismatch(&product.name, Cause::Output));
            }
        }
        Ok(verdict)
    }
}
