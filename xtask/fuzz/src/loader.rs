//! Saved files, edited. An edit must be refused; with the CRC made right again, it may also give an
//! operator that is intact, runs, and survives saving.

use crate::Choices;
use crate::arguments::accepted;
use abft_core::row::crc32c;
use abft_ops::{Bags, Bits, EmbeddingBag, Input, Linear, Options, RowFormat};
use abft_testkit::{BagCase, LinearCase, pick};
use rand::Rng;

/// Words of a header that are worth putting in place of others.
pub(crate) const WORDS: [&str; 16] = [
    "0",
    "1",
    "2",
    "4",
    "8",
    "-1",
    "32769",
    "4294967296",
    "18446744073709551615",
    "0,0",
    "1,1",
    "",
    "I8",
    "F32",
    "I32",
    "tbe",
];

pub(crate) fn edit(c: &mut Choices<'_>, file: &mut Vec<u8>) {
    let header = 8 + usize::from(u16::from_le_bytes([file[0], file[1]])).min(file.len() - 8);
    let at = c.random_range(0..file.len());
    match c.random_range(0..4) {
        0 => file[at] = c.random(),
        1 => file.resize(c.random_range(12..file.len() + 12), 0),
        // Replaces a word, and keeps the length of the header right.
        _ => {
            let at = c.random_range(8..=header);
            let end =
                at + file[at..header].iter().take_while(|b| b.is_ascii_alphanumeric()).count();
            let word = pick(c, &WORDS);
            file.splice(at..end, word.bytes());
            file[..8]
                .copy_from_slice(&((header + word.len() - (end - at) - 8) as u64).to_le_bytes());
            file.resize(file.len().max(12), 0);
        }
    }
}

/// Whether `file` opens as either kind.
fn opens(file: &[u8]) -> bool {
    const INTACT: &str = "what was loaded is intact";
    let options = Options::new();
    if let Some(layer) = accepted(Linear::from_bytes(file, options)) {
        accepted(layer.run_f32(Input::new(&vec![9_u8; layer.k()], 1), &mut vec![0.0; layer.n()]));
        Linear::from_bytes(&layer.to_bytes().expect(INTACT), options).expect(INTACT);
        return true;
    }
    let owned = accepted(EmbeddingBag::from_bytes(file, options));
    let borrowed = accepted(EmbeddingBag::borrow_bytes(file, options));
    assert_eq!(owned.is_some(), borrowed.is_some());
    for table in owned.iter().chain(&borrowed) {
        accepted(table.run(Bags::lookup(&[0]), &mut vec![0.0_f32; table.format().dim]));
        EmbeddingBag::from_bytes(&table.to_bytes().expect(INTACT), options).expect(INTACT);
    }
    owned.is_some()
}

pub(crate) fn run(data: &[u8]) {
    opens(data);
    let (c, options) = (&mut Choices::new(data), Options::new());
    let [n, k] = [3, 3].map(|most| c.random_range(0..=most));
    let original = if c.random() {
        LinearCase::with_shape(c, (0, n, k)).build(options).and_then(|layer| layer.to_bytes())
    } else {
        let format = RowFormat::fused(pick(c, &[Bits::Eight, Bits::Four, Bits::Two]), k + 1);
        BagCase::with_shape(c, format, n + 1, vec![]).build(options).and_then(|t| t.to_bytes())
    };
    let original = original.expect("the case is valid");
    let mut file = original.clone();
    for _ in 0..c.random_range(0..4) {
        edit(c, &mut file);
    }
    assert_eq!(opens(&file), file == original);
    if let Some((body, crc)) = file.split_last_chunk_mut() {
        *crc = (!crc32c(!0, body)).to_le_bytes();
    }
    opens(&file);
}
