//! A tiny layer and table, shared with the build script.

pub const K: usize = 3;
pub const N: usize = 4;
pub const ROWS: usize = 3;
pub const DIM: usize = 4;

pub const WEIGHTS: [[i8; N]; K] = [[120, -128, 7, 0], [99, -128, -45, 127], [-1, 64, 33, -90]];

pub struct Row {
    pub codes: [u8; DIM],
    pub scale: f32,
    pub bias: f32,
}

impl Row {
    pub fn params(&self) -> [u8; 8] {
        (u64::from(self.bias.to_bits()) << 32 | u64::from(self.scale.to_bits())).to_le_bytes()
    }
}

pub const TABLE: [Row; ROWS] = [
    Row { codes: [0, 255, 17, 130], scale: 0.039, bias: -5.0 },
    Row { codes: [255, 3, 0, 64], scale: 0.002, bias: 0.25 },
    Row { codes: [9, 0, 201, 255], scale: 1.5, bias: -190.0 },
];
