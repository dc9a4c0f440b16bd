//! Whole models: random graphs against the reference, and edited files.

use crate::Choices;
use crate::loader::{WORDS, edit};
use abft_model::{Backend, Check, Error, InputKind, Model, Options};
use abft_testkit::model::{Data, GraphCase, Requests, saved};
use abft_testkit::pick;
use rand::Rng;
use std::sync::LazyLock;

/// Every backend gives the reference's bits, and no alarm.
pub(crate) fn graph(data: &[u8]) {
    let choices = &mut Choices::new(data);
    let (check, case) =
        (pick(choices, &[Check::Default, Check::Strict]), GraphCase::generate(choices));
    let (expected, mut model) = (case.expected(), case.build(Options::new()));
    for backend in Backend::available() {
        model
            .set_options(Options::new().backend(backend).check(check))
            .expect("the model is intact");
        case.assert_gives(&expected, &model);
    }
}

static ORIGINAL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    saved::every_node()
        .and_then(|graph| graph.build(Options::new())?.to_bytes())
        .expect("the model is valid")
});

/// One request of zeros, with empty bags.
fn zeros(model: &Model) -> Requests {
    let data = |kind, len| match kind {
        InputKind::Floats => Data::F32(vec![0.0; len]),
        InputKind::JaggedWeights => Data::F32(Vec::new()),
        InputKind::JaggedIds => Data::I64(Vec::new()),
        _ => Data::I64(vec![0; len + usize::from(kind == InputKind::Offsets)]),
    };
    Requests(
        model
            .inputs()
            .iter()
            .map(|it| (it.name.clone(), data(it.kind, it.shape.iter().product())))
            .collect(),
    )
}

/// Whether `file` opens. What opens must be intact, run without an alarm, and survive saving.
fn opens(file: &[u8]) -> bool {
    const INTACT: &str = "what was loaded is intact";
    let model = match Model::from_bytes(file, Options::new()) {
        Err(Error::Input(_)) => return false,
        other => other.expect("bad bytes are bad input"),
    };
    let inputs = model.inputs().iter().map(|input| input.shape.iter().product());
    if model.steps().iter().map(|step| step.output_bytes).chain(inputs).sum::<usize>() < 1 << 16 {
        let result = zeros(&model).run(&model, 1).1;
        assert!(matches!(result, Ok(_) | Err(Error::Input(_))), "{result:?} from {model}");
    }
    Model::from_bytes(&model.to_bytes().expect(INTACT), Options::new()).expect(INTACT);
    true
}

/// Puts another number, or another word of the same text, in place of a word.
fn edit_graph(c: &mut Choices<'_>, text: &mut Vec<u8>) {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let starts =
        Vec::from_iter((1..text.len()).filter(|&at| is_word(&text[at]) && !is_word(&text[at - 1])));
    let word =
        |start: usize| start..start + text[start..].iter().take_while(|byte| is_word(byte)).count();
    let numbers = Vec::from_iter(starts.iter().copied().filter(|&at| text[at].is_ascii_digit()));
    let (old, new) = match c.random_range(0..8) {
        0 => (word(pick(c, &starts)), text[word(pick(c, &starts))].to_vec()),
        1 => (word(pick(c, &numbers)), pick(c, &WORDS).into()),
        kind => {
            (word(pick(c, &numbers)), c.random_range(0..[3, 9, 60][kind % 3]).to_string().into())
        }
    };
    text.splice(old, new);
}

/// An edit must be refused. With the CRC made right again, an edited graph may also open.
pub(crate) fn loader(data: &[u8]) {
    opens(data);
    opens(&saved::file_of_graph(data));
    let (c, mut file) = (&mut Choices::new(data), ORIGINAL.clone());
    (0..c.random_range(0..3)).for_each(|_| edit(c, &mut file));
    assert_eq!(opens(&file), file == *ORIGINAL);
    opens(&saved::with_graph(&ORIGINAL, |text| {
        (0..c.random_range(1..4)).for_each(|_| edit_graph(c, text))
    }));
}
