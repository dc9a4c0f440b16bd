//! The text of `--explain`: the strikes that escaped, grouped by their likely cause.

use crate::args::every;
use crate::child::window::Ending;
use crate::strike::{Place, Strike, Target, Thread};
use crate::symbols::{Location, locate};
use crate::tally::{Cell, Damage};
use crate::workloads::Operator;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

/// The most spots that are listed for a group, and the most strikes for a spot.
const SPOTS: usize = 12;
const EXAMPLES: usize = 3;

/// A strike that was silent or misreported.
#[derive(Clone, Copy, Debug)]
pub struct Escape {
    pub cell: Cell,
    pub strike: Strike,
    pub ending: Ending,
    pub damage: Option<Damage>,
}

type Locations = HashMap<usize, Location>;

impl Escape {
    /// A block of memory, a class of instruction, or else the interrupted source file or function.
    fn group(&self, locations: &Locations) -> String {
        match self.strike.place {
            Place::Scratch { size, .. } => format!("a block of {size} bytes"),
            Place::Lane(defect) => format!("{:?}", defect.class),
            _ => {
                let Location { function, lines, .. } = &locations[&self.strike.address];
                let file = lines.first().and_then(|line| line.split(':').next());
                file.unwrap_or(function).to_owned()
            }
        }
    }

    /// A part of the group: a range of the block, or source lines, or else an instruction.
    fn spot(&self, locations: &Locations) -> String {
        let Location { offset, function, lines } = &locations[&self.strike.address];
        match self.strike.place {
            Place::Scratch { size, offset, .. } => {
                let step = size.div_ceil(SPOTS).next_multiple_of(8);
                let start = offset / step * step;
                format!("bytes {start}..{}", size.min(start + step))
            }
            _ if lines.is_empty() => format!("{offset} in {function}"),
            _ => lines[..lines.len().min(3)].join(" < "),
        }
    }

    fn describe(&self, locations: &Locations) -> String {
        let Cell { workload, backend, check, on_fault, .. } = self.cell;
        let Strike { place, address, thread } = self.strike;
        let thread = if thread == Thread::Helper { " on the second thread" } else { "" };
        let result = match (self.ending, self.damage) {
            (Ending::Refused, _) | (_, None) => "blamed on the input".into(),
            (ending, Some(Damage { values, first, error, .. })) => {
                format!("{ending:?} with {values} wrong from [{first}], by {error:.1e}")
            }
        };
        let at = &locations[&address].offset;
        format!("{place} at {at}{thread}; {workload} {backend} {check:?} {on_fault:?}; {result}")
    }
}

/// The escapes under each key, the most frequent first.
fn grouped(escapes: &[Escape], key: impl Fn(&Escape) -> String) -> Vec<(String, Vec<Escape>)> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for escape in escapes {
        groups.entry(key(escape)).or_default().push(*escape);
    }
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by_key(|(_, members)| Reverse(members.len()));
    groups
}

fn counted(escapes: &[Escape], key: impl Fn(&Escape) -> String) -> String {
    let each = grouped(escapes, key).into_iter().map(|(key, all)| format!("{key} {}", all.len()));
    each.collect::<Vec<_>>().join(", ")
}

fn group_lines(name: &str, members: &[Escape], locations: &Locations) -> Vec<String> {
    let mut lines = vec![
        format!("{:5}  {name}", members.len()),
        format!("       workloads: {}", counted(members, |e| e.cell.workload.into())),
        format!("       backends: {}", counted(members, |e| e.cell.backend.into())),
        format!(
            "       endings: {}",
            counted(members, |e| format!("{:?} {:?}", e.cell.check, e.ending))
        ),
    ];
    let spots = grouped(members, |escape| escape.spot(locations));
    for (spot, escapes) in spots.iter().take(SPOTS) {
        lines.push(format!("{:11}  {spot}", escapes.len()));
        let examples = escapes.iter().take(EXAMPLES);
        lines.extend(examples.map(|escape| format!("{:15}{}", "", escape.describe(locations))));
    }
    let rest: usize = spots.iter().skip(SPOTS).map(|(_, escapes)| escapes.len()).sum();
    lines.extend((rest > 0).then(|| format!("{rest:11}  at {} more spots", spots.len() - SPOTS)));
    lines
}

pub fn text(escapes: &[Escape]) -> String {
    let locations = locate(escapes.iter().map(|escape| escape.strike.address));
    let program = std::env::current_exe().unwrap_or_default();
    let mut lines = vec![format!(
        "{} strikes escaped. Addresses are offsets in {}, for addr2line and objdump.\n\
         Errors are shares of the largest output.",
        escapes.len(),
        program.display()
    )];
    let operators = Operator::ALL.into_iter().chain([Operator::Model]);
    for kind in operators.flat_map(|op| every::<Target>().map(move |t| (op, t))) {
        let mut own = escapes.to_vec();
        own.retain(|escape| (escape.cell.operator, escape.cell.target) == kind);
        if !own.is_empty() {
            lines.push(format!("\n{:?}, {:?}: {} escaped", kind.0, kind.1, own.len()));
        }
        for (name, members) in grouped(&own, |escape| escape.group(&locations)) {
            lines.extend(group_lines(&name, &members, &locations));
        }
    }
    lines.join("\n") + "\n"
}
