//! The provider of one session: it claims nodes, and compiles them.
//!
//! An error while claiming is only logged, and the session then runs unchecked. So whatever goes wrong
//! until then is kept, a node is claimed all the same, and compiling that fails.

use super::api::{
    self, OrtEp, OrtNodeComputeInfo, OrtNodeFusionOptions, Outcome, api, runtime, string,
};
use super::status::{Log, boundary, caught, check, get};
use super::{NAME, factory, read, run};
use crate::coverage::Coverage;
use crate::failure::Failure;
use crate::kernel::Kernel;
use crate::onnx::Declarations;
use crate::partition::Partition;
use crate::session::{Event, Scrubber, Session, lock};
use crate::settings::{Settings, VARIABLE};
use abft_model::Check;
use std::ffi::c_void;
use std::ptr::null;
use std::sync::{Arc, Mutex};

/// The first version that gives a fused node the values that only a subgraph reads.
const PASSES_CAPTURES: [u32; 2] = [1, 27];

#[repr(C)]
struct Provider {
    /// First, so that a pointer to it is one to the provider.
    table: OrtEp,
    session: Arc<Session>,
    /// The session's, for use while the runtime calls us. Older versions free it before the provider.
    log: Log,
    /// The environment's, since the scrubber runs until the provider is released.
    scrubber_log: Log,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Why no session may be made.
    refusal: Option<Failure>,
    /// The same for `require_all`. A later claim may lift it, after functions have been inlined.
    shortfall: Option<Failure>,
    /// From claiming to compiling.
    declared: Declarations,
    /// Not every claim is followed by compiling, and some sessions compile twice.
    compiled: Coverage,
    /// The last line about the coverage.
    logged: String,
    scrubber: Option<Scrubber>,
}

/// # Safety
/// `options` must be alive.
unsafe fn settings(options: *const api::SessionOptions) -> Result<Settings, Failure> {
    let (mut keys, mut values, mut count) = (null(), null(), 0);
    // SAFETY: the pairs are ours to release, after their `count` strings of each kind are copied.
    let entries = unsafe {
        let pairs = get!(GetSessionOptionsConfigEntries(options))?;
        (api().GetKeyValuePairs)(pairs, &raw mut keys, &raw mut values, &raw mut count);
        let entries =
            Vec::from_iter((0..count).map(|at| (string(*keys.add(at)), string(*values.add(at)))));
        (api().ReleaseKeyValuePairs)(pairs);
        entries
    };
    Settings::read(&std::env::var_os(VARIABLE).unwrap_or_default().to_string_lossy(), &entries)
}

pub(super) unsafe extern "C" fn create(
    factory: *mut api::OrtEpFactory,
    _: *const c_void,
    _: *const c_void,
    _: usize,
    options: *const api::SessionOptions,
    logger: *const api::Logger,
    made: *mut *mut OrtEp,
) -> Outcome {
    boundary(|| {
        // SAFETY: the runtime passes our factory and live options. The session's logger is alive while
        // the session claims, compiles and runs, and only those write to it.
        let (found, log, scrubber_log) = unsafe {
            (settings(options), Log::new(logger), (*factory.cast::<factory::Factory>()).log)
        };
        let session = Session::new(found.as_ref().cloned().unwrap_or_default());
        let table = OrtEp {
            ort_version_supported: api::VERSION,
            GetName: factory::name,
            GetCapability: claim,
            Compile: compile,
            ReleaseNodeComputeInfos: run::release,
            _optional: [0; _],
        };
        let compiled = Coverage {
            is_off: session.settings.options.check == Check::Off,
            ..Coverage::default()
        };
        let state = State { refusal: found.err(), compiled, ..State::default() }.into();
        let provider = Box::new(Provider { table, session, log, scrubber_log, state });
        // SAFETY: the runtime passes room for one pointer.
        unsafe { made.write(Box::into_raw(provider).cast()) };
        Ok(())
    })
}

pub(super) unsafe extern "C" fn release(_: *mut api::OrtEpFactory, provider: *mut OrtEp) {
    // SAFETY: it is the box that `create` made, and the runtime is done with it.
    drop(unsafe { Box::from_raw(provider.cast::<Provider>()) });
}

impl Provider {
    /// The groups of a graph's nodes that we take.
    fn groups(
        &self,
        graph: &crate::onnx::Graph<'_>,
        state: &mut State,
    ) -> Result<Vec<Vec<usize>>, Failure> {
        // Version 23 does not tell of a subgraph's parent.
        let is_settled =
            !state.logged.is_empty() && graph.nodes.iter().all(|it| !it.provider.is_empty());
        if is_settled || graph.is_nested() {
            return Ok(Vec::new());
        }
        let (partition, settings) =
            (Partition::of(graph, runtime().version < PASSES_CAPTURES), &self.session.settings);
        let coverage = state.compiled.with(graph, &partition, &NAME.to_string_lossy());
        let (is_whole, is_off, line) =
            (coverage.unchecked.is_empty(), coverage.is_off, coverage.to_string());
        if std::mem::replace(&mut state.logged, line.clone()) != line {
            self.log.write(if is_whole && !is_off {
                Event::Info(line)
            } else {
                Event::Warning(line)
            });
        }
        state.shortfall = (settings.require_all && !is_whole)
            .then(|| Failure::Other(format!("{coverage}; the option require_all forbids that")));
        (state.declared, *lock(&self.session.coverage)) = (partition.declared, coverage);
        Ok(partition.groups)
    }
}

unsafe extern "C" fn claim(
    provider: *mut OrtEp,
    graph: *const api::Graph,
    support: *mut api::GraphSupportInfo,
) -> Outcome {
    const FUSION: OrtNodeFusionOptions = OrtNodeFusionOptions {
        ort_version_supported: api::VERSION,
        drop_constant_initializers: true,
    };
    // SAFETY: the provider is from `create`. The graph and its nodes are alive during this call, and
    // nothing that borrows from them outlasts it.
    boundary(|| unsafe {
        // The body of a loop is shown before the loop, which we could not take with a part of it fused.
        if !get!(Graph_GetParentNode(graph))?.is_null() {
            return Ok(());
        }
        let (provider, nodes) = (&*provider.cast::<Provider>(), read::nodes(graph)?);
        let state = &mut *lock(&provider.state);
        let found = state
            .refusal
            .take()
            .map_or_else(|| caught(|| provider.groups(&read::graph(graph)?, state)), Err);
        let mut groups = found.unwrap_or_else(|failure| {
            state.refusal = Some(failure);
            Vec::new()
        });
        if let Some(failure) = state.refusal.as_ref().or(state.shortfall.as_ref())
            && groups.is_empty()
        {
            let is_free =
                |&at: &usize| get!(Node_GetEpName(nodes[at])).is_ok_and(|it| string(it).is_empty());
            match (0..nodes.len()).find(is_free) {
                Some(at) => groups.push(vec![at]),
                None => provider.log.write(Event::Error(failure.to_string())),
            }
        }
        groups.into_iter().try_for_each(|group| {
            let own = Vec::from_iter(group.into_iter().map(|at| nodes[at]));
            let fuse = runtime().provider_api.EpGraphSupportInfo_AddNodesToFuse;
            check(fuse(support, own.as_ptr(), own.len(), &FUSION))
        })
    })
}

unsafe extern "C" fn compile(
    provider: *mut OrtEp,
    graphs: *const *const api::Graph,
    fused: *const *const api::Node,
    count: usize,
    infos: *mut *mut OrtNodeComputeInfo,
    _: *mut *mut api::Node,
) -> Outcome {
    // SAFETY: the provider is from `create`. Each list has `count` items, which are alive during this
    // call. A kernel copies all that it needs of them.
    boundary(|| unsafe {
        let Provider { session, log, scrubber_log, state, .. } = &*provider.cast::<Provider>();
        let (mut state, mut made) = (lock(state), Vec::new());
        state.refusal.take().or(state.shortfall.take()).map_or(Ok(()), Err)?;
        state.compiled = lock(&session.coverage).clone();
        let declared = std::mem::take(&mut state.declared);
        for at in 0..count {
            let (graph, [inputs, outputs]) =
                (read::graph(*graphs.add(at))?, read::signature(*fused.add(at))?);
            let kernel =
                Kernel::compile(&graph, [&inputs, &outputs], &declared, session.settings.options)?;
            made.push(run::Compiled::new(session.add(kernel)?, session.clone(), *log));
        }
        if session.settings.scrub_bytes_per_second > 0.0 && state.scrubber.is_none() {
            let (log, failed) = (*scrubber_log, |error| {
                Failure::Other(format!("abft cannot start its scrubber: {error}"))
            });
            state.scrubber =
                Some(Scrubber::start(session.clone(), move |it| log.write(it)).map_err(failed)?);
        }
        made.into_iter()
            .enumerate()
            .for_each(|(at, it)| infos.add(at).write(Box::into_raw(it).cast()));
        Ok(())
    })
}
