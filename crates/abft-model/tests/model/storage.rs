//! Saving, loading, and repairing from the file.

use crate::{backends, cases, fault, ranker, refused};
use abft_model::InputErrorKind::{Format, Index, Limit};
use abft_model::inject::{self, Region};
use abft_model::{Cause, Error, Graph, Model, Options};
use abft_testkit::model::{Precision, Ranker, saved};
use std::path::PathBuf;

fn folder() -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.safetensors");
    (folder, path)
}

/// Never write this file again: it stands for those that users have saved.
const VERSION_4: &[u8] = include_bytes!("../data/model-v4.safetensors");

#[test]
fn a_file_of_version_4_gives_the_scores_of_its_graph() -> Result<(), Error> {
    let (requests, built) = (saved::requests(), saved::every_node()?.build(Options::new())?);
    for options in backends() {
        let scores = requests.bits(&Model::from_bytes(VERSION_4, options)?, 2);
        assert_eq!(scores, requests.bits(&built, 2));
        assert_eq!(scores[0], saved::SCORES.map(f32::to_bits));
    }
    Ok(())
}

#[test]
fn every_changed_byte_and_every_truncation_is_refused() {
    let mut bytes = VERSION_4.to_vec();
    for at in (0..bytes.len()).step_by(100 / cases(100) as usize * 2 - 1) {
        bytes[at] ^= 1 << (at % 8);
        let result = Model::from_bytes(&bytes, Options::new());
        assert!(matches!(result, Err(Error::Input(_))), "byte {at}: {result:?}");
        bytes[at] = VERSION_4[at];
        refused(Model::from_bytes(&bytes[..at], Options::new()), Format, "truncated");
    }
    bytes.push(0);
    refused(Model::from_bytes(&bytes, Options::new()), Format, "too long");
    let layer = include_bytes!("../../../abft-ops/tests/data/linear-v1.safetensors");
    refused(
        Model::from_bytes(layer, Options::new()),
        Format,
        "\"abft-linear\", expected \"abft-model\"",
    );
}

#[test]
fn a_hostile_graph_with_a_right_crc_is_refused() {
    let load = |nodes: &str| {
        let input = r#"{"name": "x", "op": {"input": {"input": 0}}}"#;
        let inputs = r#""inputs": [{"name": "x", "kind": {"floats": {"shape": [4]}}}]"#;
        let text = format!(
            r#"{{{inputs}, "parts": [], "nodes": [{input}, {nodes}], "outputs": [{{"name": "y", "node": 1}}]}}"#
        );
        Model::from_bytes(&saved::file_of_graph(text.as_bytes()), Options::new())
    };
    let relu = |x: usize| {
        format!(r#"{{"name": "r", "op": {{"unary": {{"function": "relu", "x": {x}}}}}}}"#)
    };
    assert_eq!(load(&relu(0)).unwrap().steps().len(), 1);
    refused(
        load(&[relu(2), relu(1)].join(",")),
        Index,
        "r: it reads node 2, but only 1 come before it; a graph has no cycles",
    );
    refused(
        load(&vec![relu(0); Graph::MAX_NODES].join(",")),
        Limit,
        "more nodes than the limit of 65536",
    );
    let huge = r#"{"name": "e", "op": {"expand": {"x": 0, "shape": [4294967296, 4294967296, 4]}}}"#;
    refused(load(huge), Limit, "above the limit of 16777216 values");
    refused(
        load(r#"{"name": "c", "op": {"convolve": {"x": 0}}}"#),
        Format,
        "unknown variant `convolve`",
    );
    refused(
        load(r#"{"name": "l", "op": {"linear": {"x": 0, "part": 7, "to": null}}}"#),
        Index,
        "there are no weights 7",
    );
    refused(
        Model::from_bytes(&u64::MAX.to_le_bytes(), Options::new()),
        Format,
        "above the limit of 33554432",
    );
}

#[test]
fn all_that_is_damaged_is_repaired_from_the_file_even_after_it_was_replaced() -> Result<(), Error> {
    let (_folder, path) = folder();
    for precision in [Precision::Static, Precision::Floats] {
        let (built, requests) = ranker(Ranker::TwoTowers, precision, Options::new(), 5);
        built.save(&path)?;
        let (mut model, expected) = (Model::load(&path, Options::new())?, requests.bits(&built, 5));
        Ranker::TwoTowers.build(9, precision, Options::new())?.save(&path)?;
        // Two weights of one input are more than an int8 layer can locate by itself.
        (0..2).try_for_each(|output| inject::flip_weight(&mut model, "item.0", output, 4, 0x21))?;
        [("table.0", 0, 47), ("table.0", 499, 0), ("table.6", 3, 1)]
            .into_iter()
            .try_for_each(|it| inject::flip_row(&mut model, it.0, it.1, it.2, 8))?;
        for region in [Region::Plan, Region::Graph, Region::Floats("user.slopes")] {
            inject::bytes(&mut model, region)?[9] ^= 2;
        }
        assert_eq!(fault(model.verify()).others.len(), 5);
        let repaired = Vec::from_iter(model.repair()?.into_iter().map(|it| it.name));
        assert_eq!(repaired, ["table.0", "table.6", "user.slopes", "item.0", "(plan)", "(plan)"]);
        assert!(requests.bits(&model, 5) == expected && model.to_bytes()? == built.to_bytes()?);
    }
    Ok(())
}

#[test]
fn a_replaced_row_is_private_is_saved_and_is_never_restored_from_the_old_file() -> Result<(), Error>
{
    let (_folder, path) = folder();
    ranker(Ranker::Dlrm, Precision::Static, Options::new(), 0).0.save(&path)?;
    let (before, mut model, other) = (
        std::fs::read(&path)?,
        Model::load(&path, Options::new())?,
        Model::load(&path, Options::new())?,
    );
    model.set_row_f32("table.1", 7, &[0.25; 32])?;
    let new = model.row("table.1", 7)?.to_vec();
    assert!(other.row("table.1", 7)? != new && std::fs::read(&path)? == before);

    (7..9).try_for_each(|row| inject::flip_row(&mut model, "table.1", row, 0, 1))?;
    assert_eq!(fault(model.save(&path)).cause, Cause::TableRow);
    assert!(std::fs::read(&path)? == before && path.parent().unwrap().read_dir()?.count() == 1);
    assert_eq!(fault(model.repair()).stored_rows, [7]);
    model.set_row("table.1", 7, &new)?;
    model.save(&path)?;
    assert_eq!(Model::load(&path, Options::new())?.row("table.1", 7)?, new);
    Ok(())
}

#[test]
fn a_layer_that_is_damaged_in_the_file_too_stops_no_other_repair() -> Result<(), Error> {
    let ((_folder, path), mut graph) = (folder(), Graph::new());
    let (x, layer) = (graph.input("x", &[1])?, graph.float_layer("f", &[1.375], [1, 1], None)?);
    let y = graph.linear(layer, x)?;
    graph.output("y", y)?;
    graph.build(Options::new())?.save(&path)?;
    let (mut model, mut bytes) = (Model::load(&path, Options::new())?, std::fs::read(&path)?);
    let weight = bytes.windows(4).position(|it| it == 1.375_f32.to_le_bytes()).unwrap();
    bytes[weight] ^= 1;
    std::fs::write(&path, bytes)?;
    inject::flip_weight(&mut model, "f", 0, 0, 4)?;
    inject::bytes(&mut model, Region::Plan)?[9] ^= 2;
    for left in [fault(model.repair()), fault(model.verify())] {
        assert_eq!((left.step.as_str(), left.others.len()), ("f", 0));
    }
    Ok(())
}

#[test]
fn a_corrupted_model_is_not_saved() -> Result<(), Error> {
    for precision in [Precision::Static, Precision::Floats] {
        let (mut model, _) = ranker(Ranker::TwoTowers, precision, Options::new(), 0);
        inject::flip_weight(&mut model, "user.1", 0, 0, 1)?;
        assert_eq!(fault(model.to_bytes()).step, "user.1");
        inject::flip_weight(&mut model, "user.1", 0, 0, 1)?;
        inject::bytes(&mut model, Region::Floats("item.slopes"))?[0] ^= 1;
        assert_eq!(fault(model.to_bytes()).step, "item.slopes");
    }
    Ok(())
}

#[test]
fn a_file_that_was_overwritten_in_place_is_reported() -> Result<(), Error> {
    let (_folder, path) = folder();
    let [first, second] =
        [1, 2].map(|seed| Ranker::Dlrm.build(seed, Precision::Floats, Options::new()).unwrap());
    first.save(&path)?;
    let mut model = Model::load(&path, Options::new())?;
    std::io::Write::write_all(
        &mut std::fs::File::options().write(true).open(&path)?,
        &second.to_bytes()?,
    )?;
    for result in [model.verify(), model.to_bytes().map(drop), model.repair().map(drop)] {
        assert!(
            matches!(&result, Err(Error::Io(error)) if error.to_string().contains("overwritten in place")),
            "{result:?}"
        );
    }
    let missing = Model::load(path.with_extension("missing"), Options::new());
    assert!(
        matches!(missing, Err(Error::Io(error)) if error.to_string().contains("model.missing"))
    );
    Ok(())
}

#[cfg(target_os = "linux")]
#[test]
fn tables_are_mapped() -> Result<(), Error> {
    let (_folder, path) = folder();
    ranker(Ranker::Dlrm, Precision::Static, Options::new(), 0).0.save(&path)?;
    let model = Model::load(&path, Options::new())?;
    let (row, maps) =
        (model.row("table.2", 9)?.as_ptr().addr(), std::fs::read_to_string("/proc/self/maps")?);
    let holds_row = |line: &&str| {
        let ends =
            line.split([' ', '-']).take(2).map(|end| usize::from_str_radix(end, 16).unwrap());
        matches!(Vec::from_iter(ends)[..], [start, end] if (start..end).contains(&row))
    };
    assert!(maps.lines().find(holds_row).unwrap().ends_with("model.safetensors"), "{maps}");
    Ok(())
}
