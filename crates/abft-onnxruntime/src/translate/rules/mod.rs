//! The operators that we claim, each with its rule.

mod activations;
mod arithmetic;
mod attention;
mod bags;
mod body;
mod call;
mod casts;
mod dynamic;
mod gather;
mod layers;
mod moves;
mod quantized;
mod reductions;
mod shapes;
mod sizes;

pub use call::Call;
pub use quantized::numbers;

use super::net::Net;
use super::value::Value;
use super::{Outcome, decline};
use abft_model::plumbing::spec::{Reduction, Unary};
use arithmetic::Operation;

#[derive(Clone, Copy)]
pub enum Rule {
    /// It gives the first output of a node.
    One(for<'a> fn(&mut Net<'a>, &Call<'_, 'a>) -> Outcome<Value<'a>>),
    Many(for<'a> fn(&mut Net<'a>, &Call<'_, 'a>) -> Outcome<Vec<Value<'a>>>),
}

pub fn of(operator: &str) -> Outcome<Rule> {
    macro_rules! with {
        ($function:path, $argument:expr) => {
            |net, call| $function(net, call, $argument)
        };
    }
    Ok(Rule::One(match operator {
        "Add" | "Sum" => with!(arithmetic::chain, Operation::Add),
        "Sub" => with!(arithmetic::chain, Operation::Sub),
        "Mul" => with!(arithmetic::chain, Operation::Mul),
        "Div" => with!(arithmetic::chain, Operation::Div),
        "Max" => with!(arithmetic::chain, Operation::Max),
        "Min" => with!(arithmetic::chain, Operation::Min),
        "And" => with!(arithmetic::chain, Operation::Min),
        "Or" => with!(arithmetic::chain, Operation::Max),
        "Equal" => with!(arithmetic::chain, Operation::Equal),
        "Less" => with!(arithmetic::chain, Operation::Less),
        "Greater" => with!(arithmetic::compare, (true, false)),
        "LessOrEqual" => with!(arithmetic::compare, (false, true)),
        "GreaterOrEqual" => with!(arithmetic::compare, (true, true)),
        "Mod" => arithmetic::remainder,
        "Mean" => arithmetic::mean,
        "Neg" => arithmetic::negative,
        "Not" => |net, call| arithmetic::not(net, call.input(0)?),
        "IsNaN" => arithmetic::is_nan,
        "Trilu" => attention::triangle,
        "Clip" => arithmetic::clip,
        "Where" => {
            |net, call| arithmetic::select(net, call.input(0)?, [call.input(1)?, call.input(2)?])
        }
        "Cast" | "CastLike" => casts::cast,

        "Abs" => with!(activations::plain, Unary::Abs),
        "Erf" => with!(activations::plain, Unary::Erf),
        "Exp" => with!(activations::plain, Unary::Exp),
        "Log" => with!(activations::plain, Unary::Log),
        "Relu" => with!(activations::plain, Unary::Relu),
        "Round" => with!(activations::plain, Unary::Round),
        "Sigmoid" => with!(activations::plain, Unary::Sigmoid),
        "Sqrt" => with!(activations::plain, Unary::Sqrt),
        "Tanh" => with!(activations::plain, Unary::Tanh),
        "PRelu" => with!(arithmetic::chain, Operation::Prelu),
        "LeakyRelu" => activations::leaky_relu,
        "Gelu" => activations::gelu,
        "Swish" => activations::swish,
        "Softplus" => activations::softplus,
        "Reciprocal" => |net, call| net.combine(Operation::Div, &1.0.into(), call.input(0)?),
        "Pow" => activations::power,

        "ReduceSum" => with!(reductions::reduce, Reduction::Sum),
        "ReduceMean" => with!(reductions::reduce, Reduction::Mean),
        "ReduceMax" => with!(reductions::reduce, Reduction::Max),
        "ReduceL2" => with!(reductions::reduce, Reduction::Norm),
        "Softmax" => reductions::softmax,
        "LayerNormalization" => with!(reductions::norm, true),
        "RMSNormalization" => with!(reductions::norm, false),
        "BatchNormalization" => reductions::batch_norm,

        "Identity" => |_, call| call.input(0).cloned(),
        "Reshape" => shapes::reshape,
        "Flatten" => shapes::flatten,
        "Squeeze" => shapes::squeeze,
        "Unsqueeze" => shapes::unsqueeze,
        "Transpose" => moves::transpose,
        "Slice" => moves::slice,
        "Concat" => moves::concat,
        "Expand" => |net, call| net.expand(call.input(0)?, &call.sizes(1)?),
        "Tile" => moves::tile,
        "Split" => return Ok(Rule::Many(moves::split)),
        "Gather" => gather::gather,
        "GatherND" => gather::gather_nd,

        "Shape" => sizes::shape,
        "Size" => sizes::size,
        "Range" => sizes::range,
        "ReduceProd" => sizes::product,
        "ConstantOfShape" => sizes::constant_of_shape,

        "Gemm" => layers::gemm,
        "MatMul" => |net, call| layers::matmul(net, call.input(0)?, call.input(1)?),
        "Attention" => attention::attention,
        "Conv" => layers::pointwise,

        "QuantizeLinear" | "com.microsoft.QuantizeLinear" => quantized::quantize_linear,
        "DequantizeLinear" | "com.microsoft.DequantizeLinear" => quantized::dequantize_linear,
        "QLinearMatMul" => quantized::matmul,
        "com.microsoft.QGemm" => quantized::gemm,
        "com.microsoft.QLinearAdd" => with!(quantized::binary, Operation::Add),
        "com.microsoft.QLinearMul" => with!(quantized::binary, Operation::Mul),
        "com.microsoft.QLinearSigmoid" => with!(quantized::unary, "Sigmoid"),
        "com.microsoft.QLinearLeakyRelu" => with!(quantized::unary, "LeakyRelu"),
        "com.microsoft.QLinearSoftmax" => with!(quantized::unary, "Softmax"),
        "com.microsoft.QLinearConcat" => quantized::concat,
        "com.microsoft.QLinearWhere" => quantized::select,
        "DynamicQuantizeLinear" => return Ok(Rule::Many(dynamic::quantize)),
        "MatMulInteger" => dynamic::matmul,

        "Loop" => return Ok(Rule::Many(bags::pool)),
        "SequenceEmpty" => bags::empty_sequence,
        "ConcatFromSequence" => bags::join_sequence,
        "RNN" | "GRU" | "LSTM" => decline!("abft has no recurrent layers"),
        "ConvInteger" | "ConvTranspose" | "QLinearConv" => decline!("{}", layers::NO_CONVOLUTIONS),
        _ => decline!("no checked step computes it"),
    }))
}
