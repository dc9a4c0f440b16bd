//! Walks every cell of the campaign, and decides how many trials it gets.

use crate::args::{Args, Level};
use crate::child::window::Ending;
use crate::child::{Fault, Plan, lane, registers};
use crate::explain::Escape;
use crate::hardware::{Class, Defect, Width};
use crate::strike::{Note, Target};
use crate::tally::{Cell, Counts, Damage, Outcome, Row};
use crate::trials::{Remains, Trials};
use crate::workloads::{Call, Calls, Case, Expected, Operator, Scale, Workload};
use abft_ops::{Backend, Check, Options};
use abft_testkit::{Seeded, seeded};
use anyhow::{Context, Result, anyhow, ensure};
use rand::Rng;
use std::time::Instant;

#[derive(Default)]
pub struct Results {
    pub rows: Vec<Row>,
    pub escapes: Vec<Escape>,
}

/// The trials that a cell gets on average.
fn share(args: &Args, cell: &Cell, scale: Scale) -> f64 {
    let base = match (cell.target, scale) {
        (Target::Lane, _) => 12.0,
        (Target::Stack, Scale::TwoThreads) => 10.0,
        (Target::Stack, _) => 40.0,
        (_, Scale::TwoThreads) => 25.0,
        _ => 100.0,
    };
    // Even a quick run needs enough strikes at `Off` to prove that the harness can see.
    let is_proof =
        cell.check == Level::Off && matches!(cell.target, Target::Vector | Target::General);
    let level = if cell.check.has_goals() || is_proof && args.quick { 1.0 } else { 0.2 };
    let backend = if cell.backend == Backend::Scalar.name() { 0.15 } else { 1.0 };
    let length = if args.quick { 0.1 } else { 1.0 };
    let is_model = cell.operator == Operator::Model && !args.quick;
    let model = if is_model { crate::whole::emphasis(cell.check, cell.target) } else { 1.0 };
    args.trials.map_or(base * level * backend * length * model, |trials| trials.get().into())
}

/// Builds a call, and makes sure that without a strike it is right and raises no alarm.
fn proven<'a>(case: &'a dyn Case, expected: &Expected, options: Options) -> Result<Call<'a>> {
    let (call, len) = (case.call(options)?, expected.bytes.len());
    let mut words = vec![u32::MAX; len.div_ceil(4)];
    let output = &mut bytemuck::cast_slice_mut(&mut words)[..len];
    let result = call(output);
    ensure!(result == Ending::Passed, "without a strike, the call ended as {result:?}");
    let damage = Damage::of(output, expected);
    ensure!(damage.is_none(), "without a strike, the output is wrong: {damage:?}");
    Ok(call)
}

/// The two cases of a workload.
struct Subject {
    cases: [Box<dyn Case>; 2],
    expected: [Expected; 2],
}

impl Subject {
    fn new(workload: &Workload, rng: &mut Seeded) -> Self {
        let cases = std::array::from_fn(|_| (workload.generate)(rng));
        Self { expected: cases.each_ref().map(|case| case.expected()), cases }
    }

    /// The library runs on a thread that ends here. Scratch memory on the forking thread would pass
    /// to the children, which would then not see it being allocated.
    fn calls(&self, options: Options) -> Result<Calls<'_>> {
        let call = |turn: usize| proven(&*self.cases[turn], &self.expected[turn], options);
        let both = || abft_ops::single_threaded(|| Ok([call(0)?, call(1)?]));
        let joined = std::thread::scope(|scope| scope.spawn(both).join());
        joined.map_err(|_| anyhow!("without a strike, the call panicked"))?
    }

    /// The classes of instruction that a call has at the level that computes most.
    fn classes(&self, trials: &mut Trials, backend: Backend) -> Result<Vec<Class>> {
        let calls = self.calls(Options::new().backend(backend).check(Check::Strict))?;
        let mut classes = Vec::new();
        trials.run(&calls, [Plan { fault: Fault::Survey, seed: 0 }], |remains| {
            if let Some(Note::Surveyed(seen)) = remains.note {
                classes.extend(Class::ALL.into_iter().filter(|&class| seen[class as usize]));
            }
        })?;
        ensure!(!classes.is_empty(), "single-stepping found no arithmetic");
        Ok(classes)
    }

    /// Counts a trial, unless it found nothing to strike.
    fn count(&self, remains: &Remains<'_>, row: &mut Row, escapes: &mut Vec<Escape>) {
        let Some(Note::Struck(strike)) = remains.note else { return };
        let Some(exit) = remains.exit else { return row.counts.add(Outcome::Crashed) };
        let damage = Damage::of(remains.output, &self.expected[exit.turn]);
        let outcome = row.cell.judge(exit.ending, damage);
        row.counts.add(outcome);
        if matches!(outcome, Outcome::Silent | Outcome::Misreported) {
            escapes.push(Escape { cell: row.cell, strike, ending: exit.ending, damage });
        }
    }
}

/// Runs all cells of one workload on one backend.
fn run_cells(
    args: &Args,
    (workload, subject): (&Workload, &Subject),
    backend: Backend,
    rng: &mut Seeded,
    results: &mut Results,
) -> Result<()> {
    let &Workload { name, operator, scale, .. } = workload;
    let mut trials = Trials::new(scale, subject.expected[0].bytes.len())?;
    let classes =
        if scale == Scale::Stepped { subject.classes(&mut trials, backend)? } else { Vec::new() };
    let width = Width::of(backend);
    for (check, on_fault) in args.settings().into_iter().filter(|it| operator.has_level(it.0)) {
        let options = Options::new().backend(backend).check(check.into()).on_fault(on_fault.into());
        let calls = subject.calls(options).with_context(|| format!("at {check:?}"))?;
        for target in args.targets(workload) {
            let cell =
                Cell { operator, workload: name, backend: backend.name(), check, on_fault, target };
            let count = (share(args, &cell, scale) + rng.random_range(0.0..0.999)) as u64;
            let plan = |_| {
                let fault = match target {
                    Target::Lane => Fault::Lane(Defect::random(rng, &classes, width)),
                    _ => Fault::Once(target, width),
                };
                Plan { fault, seed: rng.random() }
            };
            let mut row = Row { cell, counts: Counts::default() };
            let collect = |remains: Remains<'_>| {
                subject.count(&remains, &mut row, &mut results.escapes);
            };
            trials
                .run(&calls, (0..count).map(plan), collect)
                .with_context(|| format!("{cell:?}"))?;
            results.rows.push(row);
        }
    }
    Ok(())
}

pub fn run(args: &Args, workloads: &[Workload]) -> Result<Results> {
    registers::prepare();
    let mut results = Results::default();
    for (done, workload) in workloads.iter().enumerate() {
        let (name, start) = (workload.name, Instant::now());
        if workload.scale == Scale::Stepped {
            lane::prepare();
        }
        // The data depends on the name, so that a narrowed run meets the same as a full one.
        let mix = |seed: u64, byte: u8| seed.wrapping_mul(257).wrapping_add(byte.into());
        let rng = &mut seeded(name.bytes().fold(args.seed, mix));
        let subject = Subject::new(workload, rng);
        for backend in args.backends() {
            run_cells(args, (workload, &subject), backend, rng, &mut results)
                .with_context(|| format!("{name} on {backend}"))?;
        }
        eprintln!(
            "[{}/{}] {name}: {} strikes in {:.1} s",
            done + 1,
            workloads.len(),
            Counts::of(&results.rows, |cell| cell.workload == name).strikes(),
            start.elapsed().as_secs_f64(),
        );
    }
    Ok(results)
}

#[test]
fn every_workload_is_right_and_raises_no_alarm_without_a_strike() {
    for workload in crate::workloads::all() {
        let subject = Subject::new(&workload, &mut seeded(1));
        for level in crate::args::every().filter(|&level| workload.operator.has_level(level)) {
            let calls = subject.calls(Options::new().check(level.into()));
            calls.map(drop).with_context(|| format!("{} at {level:?}", workload.name)).unwrap();
        }
    }
}
