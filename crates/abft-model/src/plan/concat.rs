//! Concatenation. Where it can, the step that computes a part writes it in its final place, and
//! there is no step of its own. Other parts are copied.

use super::draft::Drafts;
use super::maps::Map;
use super::view::View;
use crate::Error;
use crate::program::{Place, TENSOR};
use abft_kernels::steps::Op;
use std::collections::HashSet;

impl Drafts {
    pub(super) fn concat(
        &mut self,
        name: &str,
        parts: &[&View],
        axis: usize,
        shape: &[usize],
    ) -> Result<View, Error> {
        let rows = shape[..axis].iter().product();
        if rows > 1 && parts.iter().all(|part| part.len() == rows) {
            // Rows of one value are slow to write. So the parts lie one after another, in a view
            // whose strides interleave them.
            let mut stacked = self.concat(name, parts, 0, &[parts.len() * rows])?;
            stacked.axes = View::dense(stacked.place, 4, &parts[0].shape()).axes;
            stacked.axes[axis] = (parts.len(), rows);
            return Ok(stacked);
        }
        if rows > 1 {
            return self.interleave(name, parts, rows, shape);
        }
        let pieces = self.join_neighbours(parts);
        if let [only] = &pieces[..]
            && let Some(view) = only.reshape(shape).filter(|it| parts.len() > 1 || it.is_dense())
        {
            return Ok(view);
        }
        let out = self.tensor(4, shape);
        // No step may read the buffer that it writes. So the tensors that move into this one must
        // not be among those that their steps read.
        let (mut moved, mut read, mut copies, mut offset) =
            (HashSet::new(), HashSet::new(), Vec::new(), 0);
        for piece in pieces {
            let movable = self
                .whole(&piece)
                .filter(|&(id, _)| self.tensors[id].home.is_none())
                .map(|(id, step)| {
                    let operands =
                        step.head.operands.into_iter().filter(|place| place.space == TENSOR);
                    (id, Vec::from_iter(operands.map(|place| place.start as usize)))
                });
            let bytes = piece.bytes();
            match movable {
                Some((id, reads))
                    if !read.contains(&id) && !reads.iter().any(|it| moved.contains(it)) =>
                {
                    self.tensors[id].home = Some((out.place.start as usize, offset));
                    moved.insert(id);
                    read.extend(reads);
                }
                _ => copies.push((piece, offset)),
            }
            offset += bytes;
        }
        for (mut piece, offset) in copies {
            if piece.place.space == TENSOR && moved.contains(&(piece.place.start as usize)) {
                piece = self.copy(name, &piece)?;
            }
            let to = View::dense(Place { offset: offset as u32, ..out.place }, 4, &piece.shape());
            self.push(Map::new(Op::Copy, &[&piece]).draft(name, &to, true))?;
        }
        Ok(out)
    }

    /// The parts, with those that already follow one another in memory as one.
    fn join_neighbours(&self, parts: &[&View]) -> Vec<View> {
        let mut pieces: Vec<View> = Vec::new();
        for &part in parts {
            if let Some(last) = pieces.last_mut().filter(|last| last.is_dense() && part.is_dense())
                && let start = self.resolve(last.place)
                && self.resolve(part.place)
                    == (Place { offset: start.offset + last.bytes() as u32, ..start })
            {
                *last = View::dense(start, 4, &[last.len() + part.len()]);
            } else {
                pieces.push(part.clone());
            }
        }
        pieces
    }

    /// Concatenates along an inner axis, so that each part gives a piece of each of `rows` rows.
    fn interleave(
        &mut self,
        name: &str,
        parts: &[&View],
        rows: usize,
        shape: &[usize],
    ) -> Result<View, Error> {
        let (out, mut offset) = (self.tensor(4, shape), 0);
        for part in parts {
            let piece = [rows, part.len() / rows];
            let from = match part.reshape(&piece) {
                Some(view) => view,
                None => View::dense(self.copy(name, part)?.place, 4, &piece),
            };
            let to = View::dense(Place { offset, ..out.place }, 4, &piece);
            let mut draft = Map::new(Op::Copy, &[&from]).draft(name, &to, false);
            draft.head.stride = (out.bytes() / rows) as u32;
            offset += draft.head.width;
            self.push(draft)?;
        }
        Ok(out)
    }
}
