// abft: int8 GEMM, EmbeddingBag, feature interaction and whole models that detect soft errors.
// MIT OR Apache-2.0. Written by `cargo xtask header`; do not edit.
//
// These rules hold for every function.
//
// Status.   Below 0 there is no result. ABFT_FAULT blames the machine, ABFT_BAD_INPUT the caller.
// Reports.  The last argument may be null. Otherwise `*report` is overwritten: with null after
//           ABFT_OK and ABFT_UNCHECKED, and else with a report to free with abft_report_free.
// Structs.  Zero a struct, set its `size` to its sizeof, and then set the fields that you need.
//           Later versions only add fields at the end, for which 0 keeps the old behaviour.
// Arrays.   A length counts values, unless the array is called `bytes`. An array is aligned for its
//           type, and may be null if its length is 0. Strings end with a zero byte.
// Errors.   A null or misaligned pointer, a wrong size, and an unknown constant or flag are
//           ABFT_BAD_INPUT. A pointer to freed memory, or to less than is claimed, cannot be seen.
// Handles.  One that could not be made is set to null. Any number of threads may use a handle at
//           once through const pointers. No thread may write what a running call reads.

#ifndef ABFT_H
#define ABFT_H

#include <stddef.h>
#include <stdint.h>

// With GCC and Clang, a status that is ignored draws a warning.
#if defined(__GNUC__)
#define ABFT_MUST_USE __attribute__((warn_unused_result))
#else
#define ABFT_MUST_USE
#endif

// Stands for the length of a sequence in a model's shapes, where that differs from call to call. A
// size of over half of it is `a·length + b`, for the whole number a that is nearest to
// `size / ABFT_LENGTH`. A call must then give the `shape` of its inputs.
#define ABFT_LENGTH 100000007

// The feature interaction of a DLRM: for each request, the dot products of all pairs of its vectors.
typedef struct abft_interaction abft_interaction;

// A fully connected layer with 8-bit weights, packed once and under checksums.
typedef struct abft_linear abft_linear;

// A whole model with its weights, checked from the request to the score.
typedef struct abft_model abft_model;

// What a call has to say beyond its status. It never changes, so threads may share it.
typedef struct abft_report abft_report;

// An embedding table, with a check word for each row.
typedef struct abft_table abft_table;

// Verifies the products `y = x * W + bias` of one float layer, whatever computed them. It keeps
// checksums of the weights and not the weights, so each call is given them again.
typedef struct abft_verifier abft_verifier;

// How a call ended. Below 0 there is no result, and an output must not be used.
typedef int32_t abft_status;

// A set of flags. No two share a bit, so one that is meant for another place is refused.
typedef uint32_t abft_flags;

// How much is checked on each call.
typedef uint32_t abft_check;

// What a call does when a check fails.
typedef uint32_t abft_on_fault;

// The settings of an operator, which are not saved with it. A null pointer gives the defaults.
typedef struct abft_options {
  // `sizeof(abft_options)`.
  size_t size;
  // The name of a backend to force, such as "avx2". Null gives the one that the environment
  // variable `ABFT_BACKEND` names, or else the fastest.
  const char *backend;
  // How much is checked.
  abft_check check;
  // What happens on a fault.
  abft_on_fault on_fault;
  // The relative bound of `ABFT_CHECK_PAPER` on tables. 0 gives 1e-5.
  float paper_bound;
  // `ABFT_NO_PREFETCH`, or 0.
  abft_flags flags;
} abft_options;

// The meaning of 8-bit codes: q stands for `scale * (q - zero_point)`. `abft_quant_init` fills it
// in, with a checksum that every checked call verifies. It may be copied, and needs no freeing.
typedef struct abft_quant {
  // Not for the caller.
  uint64_t opaque[2];
} abft_quant;

// The type of the values in an array.
typedef uint32_t abft_type;

// A row-major matrix that a call reads. The operator knows how long a row is.
typedef struct abft_input {
  // `sizeof(abft_input)`.
  size_t size;
  // The values.
  const void *data;
  // Their number. Without a stride, it is exactly that of the rows.
  size_t len;
  // The number of rows.
  size_t rows;
  // The values from the start of one row to the next, or 0 for contiguous rows.
  size_t stride;
  // For codes, what they stand for: one quant, or one for each row. Without any, the scale is 1
  // and the zero point 0.
  const struct abft_quant *quants;
  // Their number.
  size_t quants_len;
  // The type of the values.
  abft_type type;
  // For floats: a layer takes `ABFT_PER_ROW` and `ABFT_REDUCE_RANGE`, and a verifier
  // `ABFT_ROUNDED_TO_TF32` and `ABFT_ROUNDED_TO_BF16`.
  abft_flags flags;
} abft_input;

// A row-major matrix that a call writes. Its `len` values must not overlap anything that the call
// reads, and no other thread may use them meanwhile. After `ABFT_BAD_INPUT` they are unchanged.
typedef struct abft_output {
  // `sizeof(abft_output)`.
  size_t size;
  // The values.
  void *data;
  // Their number. Without a stride, it is exactly that of the result.
  size_t len;
  // The values from the start of one row to the next, or 0 for contiguous rows. What lies between
  // the rows is left alone.
  size_t stride;
  // For `ABFT_U8`, what the codes stand for. Otherwise null.
  const struct abft_quant *quant;
  // The type of the values.
  abft_type type;
  // 0.
  abft_flags flags;
} abft_output;

// Some of a call's work, for `abft_broadcast` to run.
typedef void (*abft_work)(void *argument);

// Calls `work(argument)` on up to `count` threads, and returns when all of those calls have. The
// calling thread may be one of them, and does whatever they leave. It must return on the thread
// that called it, and neither throw nor `longjmp`.
typedef void (*abft_broadcast)(void *context, size_t count, abft_work work, void *argument);

// Threads that a call may use, such as an OpenMP team. With a null pointer it runs on the calling
// thread alone, as small calls always do. The bits and the status never depend on the threads.
typedef struct abft_threads {
  // `sizeof(abft_threads)`.
  size_t size;
  // How many there are: at least 1.
  size_t count;
  // Starts them. One call of an operator may use it several times, or not at all.
  abft_broadcast broadcast;
  // The first argument of `broadcast`.
  void *context;
} abft_threads;

// The parts of a layer. A weight b stands for `scale * (b - zero_point)`.
typedef struct abft_linear_config {
  // `sizeof(abft_linear_config)`.
  size_t size;
  // The number of outputs: at most 262,144.
  size_t n;
  // The number of inputs: at most 32,768, or 1,048,576 with weights that cannot overflow 32 bits.
  size_t k;
  // Contiguous rows, one for each output as in PyTorch.
  const void *weights;
  // `n * k`.
  size_t weights_len;
  // A scale for each output, or null.
  const float *scales;
  // `n`, or 0.
  size_t scales_len;
  // A zero point for each output, or null.
  const int32_t *zero_points;
  // `n`, or 0.
  size_t zero_points_len;
  // A bias for each output, or null.
  const void *bias;
  // `n`, or 0.
  size_t bias_len;
  // The one scale of all weights, which has no default. It is 0 if there are `scales`.
  float scale;
  // The one zero point of all weights. It is 0 if there are `zero_points`.
  int32_t zero_point;
  // `ABFT_I8` or `ABFT_U8`.
  abft_type weight_type;
  // With a bias: `ABFT_F32` for real values, or `ABFT_I32` to add it to the integer product.
  abft_type bias_type;
  // Any of `ABFT_WEIGHTS_KN` and `ABFT_RELU`.
  abft_flags flags;
  // 0.
  uint32_t reserved;
} abft_linear_config;

// How `abft_bags.bounds` divides the indices into bags.
typedef uint32_t abft_division;

// A batch of bags of row indices. The bags take all indices, in order. An empty bag gives zeros.
typedef struct abft_bags {
  // `sizeof(abft_bags)`.
  size_t size;
  // The indices of all bags.
  const void *indices;
  // Their number.
  size_t indices_len;
  // Offsets, starts or lengths.
  const void *bounds;
  // Their number.
  size_t bounds_len;
  // A factor for the row of each index, or null.
  const float *weights;
  // `indices_len`, or 0.
  size_t weights_len;
  // With `ABFT_PADDED`, the index to leave out. Otherwise 0.
  size_t padding_index;
  // `ABFT_I32` or `ABFT_I64`.
  abft_type index_type;
  // With bounds: `ABFT_I32` or `ABFT_I64`.
  abft_type bound_type;
  // What the bounds are.
  abft_division division;
  // Any of `ABFT_MEAN`, `ABFT_PRUNED` and `ABFT_PADDED`.
  abft_flags flags;
} abft_bags;

// The tables of a call on many, and the features that read them.
typedef struct abft_features {
  // `sizeof(abft_features)`.
  size_t size;
  // The tables. They may differ in format, width and options.
  const struct abft_table *const *tables;
  // Their number.
  size_t tables_len;
  // The position in `tables` of the one that each feature reads. Null gives each table one feature.
  const size_t *feature_tables;
  // The number of features, or 0.
  size_t feature_tables_len;
  // `ABFT_UNPOOLED`, or 0.
  abft_flags flags;
  // 0.
  uint32_t reserved;
} abft_features;

// How far the scrub of one operator or model has come. It starts as zeros, and this struct will not grow.
typedef struct abft_cursor {
  // Where the scrub goes on. Not for the caller.
  size_t next;
  // How many times it has reached the end and started over.
  size_t passes;
} abft_cursor;

// What an input or an output holds, for a batch of B requests. Integers are `ABFT_I64` or
// `ABFT_I32`, as the caller likes. Later versions may add more kinds.
typedef uint32_t abft_kind;

// An input or an output of a model. The library makes it, and later versions may add fields at its end.
typedef struct abft_tensor_info {
  // The size of this struct in the library that is loaded.
  size_t size;
  // Its name, in UTF-8.
  const char *name;
  // For floats and ids, the shape of one request. For offsets, starts and lengths, only F.
  const size_t *shape;
  // The number of its sizes. It is 0 for one value a request, and for jagged ids and weights.
  size_t shape_len;
  // What it holds.
  abft_kind kind;
  // 0.
  uint32_t reserved;
} abft_tensor_info;

// What a model has done since it was loaded, over all threads. The caller zeroes it and sets its `size`.
typedef struct abft_stats {
  // `sizeof(abft_stats)`.
  size_t size;
  // The calls of `abft_model_run`, without those that had bad input.
  size_t calls;
  // The requests of the batches that passed.
  size_t requests;
  // The calls in which the model found a fault, and did not recover.
  size_t faults;
  // The calls that recovered from one.
  size_t recovered;
  // The rows of float layers that were computed again, because the quick check doubted them or
  // because of `ABFT_CHECK_STRICT`.
  size_t recomputed_rows;
  // The scrubs and verifications that found a fault.
  size_t scrub_faults;
} abft_stats;

// The row-major values of one input of a model, for all requests of a batch.
typedef struct abft_model_input {
  // `sizeof(abft_model_input)`, in every element of an array.
  size_t size;
  // Its name in the model.
  const char *name;
  // The values.
  const void *data;
  // Their number.
  size_t len;
  // Its shape with the batch first, for the call to check. With null, the call can check only `len`.
  // All kinds but floats and ids have one dimension.
  const size_t *shape;
  // The number of its sizes, or 0.
  size_t shape_len;
  // `ABFT_F32`, `ABFT_I64` or `ABFT_I32`.
  abft_type type;
  // 0.
  uint32_t reserved;
} abft_model_input;

// Room for one output of a model. It must overlap neither another output nor anything that the call
// reads, and no other thread may use it meanwhile. After `ABFT_BAD_INPUT` it is unchanged.
typedef struct abft_model_output {
  // `sizeof(abft_model_output)`, in every element of an array.
  size_t size;
  // Its name in the model.
  const char *name;
  // The values, request by request.
  float *data;
  // Their number: exactly the requests times the values of one.
  size_t len;
} abft_model_output;

// The check that found a fault. Later versions may add more.
typedef uint32_t abft_cause;

// Whether a fault went away.
typedef uint32_t abft_persistence;

// A failed check. The library makes it, and later versions may add fields at its end.
typedef struct abft_fault {
  // The size of this struct in the library that is loaded.
  size_t size;
  // The rows of the output that may be wrong, in order. For a table they are the bags. For a
  // model they are the requests: the first fault lists all that have no score, and each later
  // one those that failed at its step.
  const size_t *rows;
  // Their number. A scrub lists none.
  size_t rows_len;
  // The stored rows that are corrupted, in order: rows of a table or of float weights, or after a
  // scrub the inputs of a layer whose weights are.
  const size_t *stored_rows;
  // Their number.
  size_t stored_rows_len;
  // The CPUs that computed the part that failed, in order, by the numbers that `abft-scan` takes.
  const size_t *cpus;
  // Their number. It is 0 after a scrub, for a product that another library computed, and where
  // the system cannot tell.
  size_t cpus_len;
  // After `abft_table_run_batched`, the feature that was hit. `SIZE_MAX` if there is none.
  size_t feature;
  // The check that failed. Of several, the one nearest to the stored data.
  abft_cause cause;
  // Whether it went away.
  abft_persistence persistence;
  // In a model, the name of the step that failed, or of the layer, table or constant that is
  // corrupted. It is "(plan)" for the plan, and "(call)" for what belongs to no one step. Null
  // if no model found the fault. Version 0.1.2 and older lack this field.
  const char *step;
} abft_fault;

// The bytes of a row, which are little-endian. A code q stands for `scale * q + bias`, and narrow
// codes fill a byte from its low bits.
typedef uint32_t abft_row_format;

// The parts of a table.
typedef struct abft_table_config {
  // `sizeof(abft_table_config)`.
  size_t size;
  // The values in a row: from 1 to 65,536.
  size_t dim;
  // The rows, at any alignment. There are fewer than 2^32.
  const void *bytes;
  // Their length in bytes.
  size_t bytes_len;
  // The bytes from the start of one row to the next, or 0 for contiguous rows.
  size_t stride;
  // Sends index i to the row `pruning_map[i]`, or skips it if that is -1. Null for no map.
  const void *pruning_map;
  // The number of its entries.
  size_t pruning_map_len;
  // With a map: `ABFT_I32` or `ABFT_I64`.
  abft_type pruning_map_type;
  // The format of every row.
  abft_row_format format;
  // `ABFT_BORROW`, or 0.
  abft_flags flags;
  // 0.
  uint32_t reserved;
} abft_table_config;

// The weights and the bias of a float layer.
typedef struct abft_float_weights {
  // `sizeof(abft_float_weights)`.
  size_t size;
  // The number of outputs: at most 16,777,216.
  size_t n;
  // The number of inputs: at most 1,048,576.
  size_t k;
  // One row for each output, as in PyTorch.
  const void *data;
  // The number of values. Without a stride, it is `n * k`.
  size_t len;
  // The values from the start of one row to the next, or 0 for contiguous rows.
  size_t stride;
  // A bias for each output, or null.
  const void *bias;
  // `n`, or 0.
  size_t bias_len;
  // The type of both: `ABFT_F32`, `ABFT_F16` or `ABFT_BF16`.
  abft_type type;
  // `ABFT_WEIGHTS_KN`, or 0.
  abft_flags flags;
} abft_float_weights;

// The start of each bag, from 0, and then the end of the last: FBGEMM's `use_offsets`.
#define ABFT_BY_OFFSETS 1

// The start of each bag, from 0. The last runs to the end.
#define ABFT_BY_STARTS 2

// The length of each bag.
#define ABFT_BY_LENGTHS 4

// There are no bounds, and each index gives one row of the output: FBGEMM's `no_bag`.
#define ABFT_BY_INDEX 7

// In `abft_bags.flags`: each sum is multiplied by one over the length of its bag.
#define ABFT_MEAN (1 << 6)

// In `abft_bags.flags`: the index -1 is a pruned row, whatever the format of the table.
#define ABFT_PRUNED (1 << 7)

// In `abft_bags.flags`: `padding_index` is left out wherever it occurs.
#define ABFT_PADDED (1 << 8)

// Success. If the call computes or verifies something, every check passed.
#define ABFT_OK 0

// There is a result, but some of it was not checked, as with `ABFT_CHECK_OFF`.
#define ABFT_UNCHECKED 1

// A check failed, the output was computed again, and it then passed. The report has the fault.
// It says nothing of a table in the same call whose checks are off.
#define ABFT_RECOVERED 2

// A check failed: the CPU or the memory gave wrong numbers. The report has the fault.
#define ABFT_FAULT -1

// An argument or a saved file is wrong, or there is no memory for it. The machine is fine.
#define ABFT_BAD_INPUT -2

// A file could not be read or written.
#define ABFT_IO_ERROR -3

// The library met a state that should be impossible. That is a bug in it, or a fault.
#define ABFT_INTERNAL_ERROR -4

// For `abft_interaction_new`: each output row starts with a copy of the request's first vector.
#define ABFT_COPY_DENSE (1 << 10)

// In `abft_linear_config.flags` or `abft_float_weights.flags`: the weights have one row for each
// input, not for each output.
#define ABFT_WEIGHTS_KN (1 << 3)

// In `abft_linear_config.flags`: negative outputs become 0, unless they are `ABFT_I32`.
#define ABFT_RELU (1 << 4)

// In `abft_features.flags`: the bags only say which feature each index belongs to, and the output
// has one row for each index. All tables that are read must then have one dimension.
#define ABFT_UNPOOLED (1 << 9)

// In `abft_input.flags`, for floats that a layer quantizes: each row gets a scale and a zero point
// of its own, so that its result does not depend on the rest of the batch.
#define ABFT_PER_ROW (1 << 1)

// In `abft_input.flags`, for floats that a layer quantizes: only the codes 0 to 127 are used, as in
// PyTorch's dynamic modules.
#define ABFT_REDUCE_RANGE (1 << 2)

// A kind that has no constant here. `abft_model_text` names it.
#define ABFT_KIND_OTHER 0

// B times the shape of `ABFT_F32`. Every output is of this kind.
#define ABFT_KIND_FLOATS 1

// B times the shape of integers.
#define ABFT_KIND_IDS 2

// Any number of integers: the ids of all bags of some jagged features.
#define ABFT_KIND_JAGGED_IDS 3

// One `ABFT_F32` for each of those ids.
#define ABFT_KIND_JAGGED_WEIGHTS 4

// F * B + 1 integers, for F features: where each bag starts, and where the last ends. The bags of
// the first feature come first.
#define ABFT_KIND_OFFSETS 5

// F * B integers: where each bag starts.
#define ABFT_KIND_STARTS 6

// F * B integers: the length of each bag.
#define ABFT_KIND_LENGTHS 7

// Everything from a call's arguments to its outputs, and all stored bytes that it reads. Float
// sums are held to a round-off bound.
#define ABFT_CHECK_DEFAULT 0

// Also every bit of float sums, and that the input did not change during the call.
#define ABFT_CHECK_STRICT 1

// The checks of Li et al., for comparison. They miss some faults, and raise false alarms on tables.
// They leave interactions and float layers unchecked.
#define ABFT_CHECK_PAPER 2

// Nothing. Scrubbing still works.
#define ABFT_CHECK_OFF 3

// It returns `ABFT_FAULT`.
#define ABFT_ON_FAULT_REPORT 0

// It computes the output again, up to three times, and returns `ABFT_RECOVERED` if that passes.
#define ABFT_ON_FAULT_RECOVER 1

// In `abft_options.flags`: table rows are not requested ahead of their use.
#define ABFT_NO_PREFETCH (1 << 0)

// A check that has no constant here. The message names it.
#define ABFT_CAUSE_OTHER 0

// Scales, zero points, a bias, an `abft_quant` or a pruning map do not match their checksum.
#define ABFT_CAUSE_PARAMETERS 1

// Stored weights do not match their checksum.
#define ABFT_CAUSE_WEIGHTS 2

// A table row does not match its check word.
#define ABFT_CAUSE_TABLE_ROW 3

// A product is wrong: the arithmetic failed, or the weights are corrupted.
#define ABFT_CAUSE_PRODUCT 4

// Two computations of a layer's output differ.
#define ABFT_CAUSE_REQUANTIZATION 5

// The sums of a bag are wrong.
#define ABFT_CAUSE_POOLING 6

// Two computations of the codes of float activations differ.
#define ABFT_CAUSE_QUANTIZATION 7

// The call's own indices, sizes, addresses or copies went wrong.
#define ABFT_CAUSE_BOOKKEEPING 8

// The input changed in memory while the call ran.
#define ABFT_CAUSE_ARGUMENTS 9

// The dot products of a request are wrong.
#define ABFT_CAUSE_INTERACTION 10

// What a verifier itself stores is corrupted. Make it again from weights that are known to be good.
#define ABFT_CAUSE_CHECKSUMS 11

// The outputs of a model's step are wrong, or changed while they waited to be read.
#define ABFT_CAUSE_OUTPUT 12

// A model's plan or graph does not match its checksum.
#define ABFT_CAUSE_PLAN 13

// Nothing was computed again.
#define ABFT_PERSISTENCE_UNKNOWN 0

// A second computation passed the check.
#define ABFT_PERSISTENCE_TRANSIENT 1

// The fault is in stored data, or every retry failed.
#define ABFT_PERSISTENCE_PERSISTENT 2

// 8-bit codes, then the scale and the bias as floats: FBGEMM's fused rows.
#define ABFT_ROWS_FUSED_8 1

// 4-bit codes, then the scale and the bias as halves.
#define ABFT_ROWS_FUSED_4 2

// 2-bit codes, then the scale and the bias as halves.
#define ABFT_ROWS_FUSED_2 3

// The scale and the bias as halves, then 8-bit codes: FBGEMM's table-batched rows. In all three
// such formats, the index -1 is a pruned row.
#define ABFT_ROWS_TBE_8 4

// The scale and the bias as halves, then 4-bit codes.
#define ABFT_ROWS_TBE_4 5

// The scale and the bias as halves, then 2-bit codes.
#define ABFT_ROWS_TBE_2 6

// Floats.
#define ABFT_ROWS_F32 7

// Halves.
#define ABFT_ROWS_F16 8

// Values of bfloat16.
#define ABFT_ROWS_BF16 9

// In `abft_table_config.flags`, or for `abft_table_from_bytes`: the table reads the caller's bytes
// where they lie, and makes no copy.
#define ABFT_BORROW (1 << 5)

// `uint8_t`.
#define ABFT_U8 1

// `int8_t`.
#define ABFT_I8 2

// `int32_t`.
#define ABFT_I32 4

// `int64_t`.
#define ABFT_I64 7

// `float`.
#define ABFT_F32 8

// The bits of an IEEE 754 half, as `uint16_t`.
#define ABFT_F16 11

// The bits of a bfloat16, as `uint16_t`.
#define ABFT_BF16 13

// In `abft_input.flags`, for a verifier: float operands may have been rounded to TensorFloat-32
// first. Only far larger errors are seen then.
#define ABFT_ROUNDED_TO_TF32 (1 << 11)

// In `abft_input.flags`, for a verifier: the same for bfloat16.
#define ABFT_ROUNDED_TO_BF16 (1 << 12)

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The version of the library that is loaded, such as "0.1.3". The string is static, and any thread
// may ask.
const char *abft_version(void);

// Makes an interaction of 1 to 4,096 `vectors`, of up to 65,536 floats each. The dense vector counts
// as one of them. `flags` is `ABFT_COPY_DENSE`, or 0.
//
// The caller owns `*interaction`, and frees it with `abft_interaction_free`. It keeps no pointer.
// Any thread may call this.
ABFT_MUST_USE
abft_status abft_interaction_new(size_t vectors,
                                 size_t dim,
                                 abft_flags flags,
                                 const struct abft_options *options,
                                 struct abft_interaction **interaction,
                                 struct abft_report **report);

// Frees an interaction. Null is allowed.
//
// Any thread may free it, once no other uses it.
void abft_interaction_free(struct abft_interaction *interaction);

// Writes `vectors * (vectors - 1) / 2` products for each request, after any copy of the dense
// vector, in the order (1, 0), (2, 0), (2, 1), (3, 0) and so on. All values are `ABFT_F32`.
//
// Each row of `input` has the vectors of one request side by side, as `abft_table_run_batched`
// writes them. Unless `dense` is null, it has the first vector of each, and `input` the others.
//
// Threads may share the interaction and the inputs. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_interaction_run(const struct abft_interaction *interaction,
                                 const struct abft_input *dense,
                                 const struct abft_input *input,
                                 const struct abft_output *output,
                                 const struct abft_threads *threads,
                                 struct abft_report **report);

// Packs a layer, and takes its checksums.
//
// The layer copies all that it needs. The caller owns `*layer`, and frees it with
// `abft_linear_free`. Any thread may call this.
ABFT_MUST_USE
abft_status abft_linear_new(const struct abft_linear_config *config,
                            const struct abft_options *options,
                            struct abft_linear **layer,
                            struct abft_report **report);

// Frees a layer. Null is allowed.
//
// Any thread may free it, once no other uses it.
void abft_linear_free(struct abft_linear *layer);

// Gives the numbers of outputs and of inputs.
//
// Threads may share the layer.
ABFT_MUST_USE
abft_status abft_linear_shape(const struct abft_linear *layer,
                              size_t *n,
                              size_t *k,
                              struct abft_report **report);

// Replaces all settings. A change of backend, or to or from `ABFT_CHECK_PAPER`, verifies the
// weights and packs them again. After a failure, the layer is unchanged.
//
// No other thread may use the layer meanwhile. It keeps no pointer.
ABFT_MUST_USE
abft_status abft_linear_set_options(struct abft_linear *layer,
                                    const struct abft_options *options,
                                    struct abft_report **report);

// Multiplies rows of `k` inputs, and writes `n` outputs for each.
//
// An input of `ABFT_U8` or `ABFT_I8` codes can give three types of output. `ABFT_I32` is the exact
// integer product, less the zero points and without scales, bias or ReLU. `ABFT_U8` is the codes of
// the layer's outputs, and `ABFT_F32` their real values.
//
// An input of `ABFT_F32` must be finite. It is quantized on each call, and gives `ABFT_F32`.
//
// Threads may share the layer and the input. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_linear_run(const struct abft_linear *layer,
                            const struct abft_input *input,
                            const struct abft_output *output,
                            const struct abft_threads *threads,
                            struct abft_report **report);

// Writes the sum of each bag's rows as one row of `ABFT_F32`, `ABFT_F16` or `ABFT_BF16`. NaN and
// infinities propagate, and are not faults. An index that names no row is `ABFT_BAD_INPUT`.
//
// Threads may share the table and the bags. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_table_run(const struct abft_table *table,
                           const struct abft_bags *bags,
                           const struct abft_output *output,
                           const struct abft_threads *threads,
                           struct abft_report **report);

// Looks up F features for B requests, as FBGEMM's table-batched embeddings do. There are F * B
// bags: those of the first feature for all requests, then those of the second, and so on. Row b of
// the output has the sums of request b side by side. A fault does not stop the other features.
//
// Threads may share the tables and the bags. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_table_run_batched(const struct abft_features *features,
                                   const struct abft_bags *bags,
                                   const struct abft_output *output,
                                   const struct abft_threads *threads,
                                   struct abft_report **report);

// Verifies about `bytes` of the weights from `cursor` on, and at the start of each pass the other
// parameters. `SIZE_MAX` verifies all the rest. The cursor moves on even after `ABFT_FAULT`.
//
// Threads may share the layer, and run it meanwhile. Each needs a cursor of its own.
ABFT_MUST_USE
abft_status abft_linear_scrub(const struct abft_linear *layer,
                              struct abft_cursor *cursor,
                              size_t bytes,
                              struct abft_report **report);

// Restores corrupted weights from their checksums, up to one for each input, and gives their number.
// If more is corrupted, or a scale, a zero point or the bias is, the status is `ABFT_FAULT`. The
// layer is then unchanged, and has to be made or loaded again.
//
// No other thread may use the layer meanwhile.
ABFT_MUST_USE
abft_status abft_linear_repair(struct abft_linear *layer,
                               size_t *restored,
                               struct abft_report **report);

// Verifies about `bytes` of the rows from `cursor` on, and a like share of the pruning map.
// `SIZE_MAX` verifies all the rest. The cursor moves on even after `ABFT_FAULT`.
//
// Threads may share the table, and run it meanwhile. Each needs a cursor of its own.
ABFT_MUST_USE
abft_status abft_table_scrub(const struct abft_table *table,
                             struct abft_cursor *cursor,
                             size_t bytes,
                             struct abft_report **report);

// Copies a stored row into `bytes`, whose length must be that of a row. The row and the copy are
// both verified, so a healthy replica can give it to `abft_table_set_row`.
//
// Threads may share the table. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_table_get_row(const struct abft_table *table,
                               size_t row,
                               void *bytes,
                               size_t len,
                               struct abft_report **report);

// Replaces a stored row by `len` bytes in the table's format, and takes their check word. The
// bytes are taken on trust, so to cover their way from a replica, read both rows again and compare.
// A table that borrows its rows refuses: write the original bytes back in place instead.
//
// No other thread may use the table meanwhile. The bytes are copied.
ABFT_MUST_USE
abft_status abft_table_set_row(struct abft_table *table,
                               size_t row,
                               const void *bytes,
                               size_t len,
                               struct abft_report **report);

// Opens a saved model, and verifies all of it. A file that is truncated or altered is
// `ABFT_BAD_INPUT`, and so is `ABFT_CHECK_PAPER`. Its tables are mapped, so processes that load one
// file share one copy.
//
// The caller owns `*model`, and frees it with `abft_model_free`. Until then the file may be replaced
// only by a rename, as `abft_model_save` and `mv` do. Writing into it, as `cp` does, can kill the
// process. It keeps no pointer. Any thread may call this.
ABFT_MUST_USE
abft_status abft_model_load(const char *path,
                            const struct abft_options *options,
                            struct abft_model **model,
                            struct abft_report **report);

// Verifies a model, and writes it with the rows that were set. The file is replaced atomically, and
// after a failure an old one is unchanged.
//
// Threads may share the model. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_model_save(const struct abft_model *model,
                            const char *path,
                            struct abft_report **report);

// Replaces all settings. After a failure, the model keeps those that it had.
//
// No other thread may use the model meanwhile. It keeps no pointer.
ABFT_MUST_USE
abft_status abft_model_set_options(struct abft_model *model,
                                   const struct abft_options *options,
                                   struct abft_report **report);

// Frees a model, and closes its file. Null is allowed.
//
// Any thread may free it, once no other uses it.
void abft_model_free(struct abft_model *model);

// The input at `index`, or null after the last. A null model has none.
//
// The struct, its name and its shape belong to the model, and live as long. Threads may share the model.
const struct abft_tensor_info *abft_model_input_info(const struct abft_model *model,
                                                     size_t index);

// The output at `index`, or null after the last. A null model has none.
//
// The struct, its name and its shape belong to the model, and live as long. Threads may share the model.
const struct abft_tensor_info *abft_model_output_info(const struct abft_model *model,
                                                      size_t index);

// Its inputs, its outputs, and its steps with their checks, as lines of UTF-8 for people to read.
// The wording may change in any release. A null model gives "".
//
// The string belongs to the model, and lives until `abft_model_set_options` or `abft_model_free`.
// Threads may share the model.
const char *abft_model_text(const struct abft_model *model);

// Fills in the counters.
//
// Threads may share the model, and run it meanwhile.
ABFT_MUST_USE
abft_status abft_model_stats(const struct abft_model *model,
                             struct abft_stats *stats,
                             struct abft_report **report);

// For fault drills: flips the bits of `mask` in a layer's weight from `input` to `output`. An int8
// weight has only the low eight. The flip reaches neither the file nor another process.
//
// No other thread may use the model meanwhile. It keeps no pointer.
ABFT_MUST_USE
abft_status abft_model_flip_weight(struct abft_model *model,
                                   const char *layer,
                                   size_t output,
                                   size_t input,
                                   uint32_t mask,
                                   struct abft_report **report);

// For fault drills: flips the bits of `mask` in one byte of a table's row, or of the check word
// behind it. The flip reaches neither the file nor another process.
//
// No other thread may use the model meanwhile. It keeps no pointer.
ABFT_MUST_USE
abft_status abft_model_flip_row(struct abft_model *model,
                                const char *table,
                                size_t row,
                                size_t byte,
                                uint8_t mask,
                                struct abft_report **report);

// Verifies about `bytes` of the layers, tables, constants and plan from `cursor` on. It stops early
// at a fault and at the end of a pass. The cursor moves on even after `ABFT_FAULT`. If the model's
// file was overwritten in place, the end of a pass is `ABFT_IO_ERROR`.
//
// Threads may share the model, and run it meanwhile. Each needs a cursor of its own.
ABFT_MUST_USE
abft_status abft_model_scrub(const struct abft_model *model,
                             struct abft_cursor *cursor,
                             size_t bytes,
                             struct abft_report **report);

// Scrubs the whole model. The report has a fault for each part that is corrupted.
//
// Threads may share the model, and run it meanwhile.
ABFT_MUST_USE
abft_status abft_model_verify(const struct abft_model *model,
                              struct abft_report **report);

// Restores all that is corrupted from the file that the model was loaded from, and gives the number
// of parts that it restored. After `ABFT_FAULT` that number is 0, the report has what is still
// corrupted, and all else is repaired. The file lacks rows from `abft_model_set_row`: set those again.
//
// No other thread may use the model meanwhile.
ABFT_MUST_USE
abft_status abft_model_repair(struct abft_model *model,
                              size_t *restored,
                              struct abft_report **report);

// Copies a table's row to the start of `bytes`, and gives its length in `row_bytes`. With a `len` of
// 0 it gives only the length. The row and the copy are both verified, so a healthy replica can give
// it to `abft_model_set_row`.
//
// Threads may share the model. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_model_get_row(const struct abft_model *model,
                               const char *table,
                               size_t row,
                               void *bytes,
                               size_t len,
                               size_t *row_bytes,
                               struct abft_report **report);

// Replaces a table's row by `len` bytes in the table's format, and takes their check word. The
// model's file stays as it is, and so does the model of every other process.
//
// No other thread may use the model meanwhile. The bytes are copied.
ABFT_MUST_USE
abft_status abft_model_set_row(struct abft_model *model,
                               const char *table,
                               size_t row,
                               const void *bytes,
                               size_t len,
                               struct abft_report **report);

// Scores a batch. It takes every input of the model, in any order, and fills those outputs that it
// is given. The number of requests follows from the inputs, and may be 0. It takes no lock. Once a
// thread has run a batch of some size, a call that is not split and finds no fault allocates nothing.
//
// After `ABFT_FAULT`, the `rows` of the report's first fault are the requests that have no score.
// Their outputs are NaN, and those of all other requests passed every check. If that fault has no
// `step`, or there is no report, no output may be used.
//
// Threads may share the model and the inputs. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_model_run(const struct abft_model *model,
                           const struct abft_model_input *inputs,
                           size_t inputs_len,
                           const struct abft_model_output *outputs,
                           size_t outputs_len,
                           const struct abft_threads *threads,
                           struct abft_report **report);

// Fills in `*quant`. The scale must be positive and normal, and the zero point from -128 to 255.
//
// Any thread may call it, on a quant that no other uses.
ABFT_MUST_USE
abft_status abft_quant_init(float scale,
                            int32_t zero_point,
                            struct abft_quant *quant,
                            struct abft_report **report);

// One line for a log, in UTF-8. A null report gives "".
//
// The string belongs to the report, and lives as long. Any thread may ask.
const char *abft_report_message(const struct abft_report *report);

// The fault at `index`, or null after the last. `ABFT_FAULT` and `ABFT_RECOVERED` have one, or
// one for each feature or step that was hit. Other reports have none, and neither has a null report.
//
// The fault and its lists belong to the report, and live as long. Any thread may ask.
const struct abft_fault *abft_report_fault(const struct abft_report *report,
                                           size_t index);

// Frees a report. Null is allowed.
//
// Any thread may free it, once no other uses it.
void abft_report_free(struct abft_report *report);

// Verifies a layer, and writes it with its checksums as a safetensors file. The file is replaced
// atomically, and after a failure an old one is unchanged.
//
// Threads may share the layer. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_linear_save(const struct abft_linear *layer,
                             const char *path,
                             struct abft_report **report);

// Reads and verifies a saved layer. A file that is truncated or altered is `ABFT_BAD_INPUT`.
//
// The caller owns `*layer`, and frees it with `abft_linear_free`. It keeps no pointer. Any thread
// may call this.
ABFT_MUST_USE
abft_status abft_linear_load(const char *path,
                             const struct abft_options *options,
                             struct abft_linear **layer,
                             struct abft_report **report);

// As `abft_linear_load`, from the `len` bytes of such a file.
//
// The caller owns `*layer`, which copies all that it needs. Any thread may call this.
ABFT_MUST_USE
abft_status abft_linear_from_bytes(const void *bytes,
                                   size_t len,
                                   const struct abft_options *options,
                                   struct abft_linear **layer,
                                   struct abft_report **report);

// As `abft_linear_save`, for a table of any kind.
//
// Threads may share the table. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_table_save(const struct abft_table *table,
                            const char *path,
                            struct abft_report **report);

// Reads and verifies a saved table, which then owns its rows. A file that is truncated or altered
// is `ABFT_BAD_INPUT`.
//
// The caller owns `*table`, and frees it with `abft_table_free`. It keeps no pointer. Any thread
// may call this.
ABFT_MUST_USE
abft_status abft_table_load(const char *path,
                            const struct abft_options *options,
                            struct abft_table **table,
                            struct abft_report **report);

// As `abft_table_load`, from the `len` bytes of such a file. `flags` is 0, or `ABFT_BORROW` to use
// the rows and their check words where they lie, as in a mapped file.
//
// The caller owns `*table`. Borrowed bytes must live until it is freed, and must not be written
// during a call. Any thread may call this.
ABFT_MUST_USE
abft_status abft_table_from_bytes(const void *bytes,
                                  size_t len,
                                  abft_flags flags,
                                  const struct abft_options *options,
                                  struct abft_table **table,
                                  struct abft_report **report);

// Makes a table, and takes the check word of each row. One that owns a copy of its rows is faster,
// and can replace them. One that borrows them saves the memory.
//
// The caller owns `*table`, and frees it with `abft_table_free`. Borrowed rows must live until
// then, and must not be written during a call. A change to them is a fault, until it is undone.
// All else is copied. Any thread may call this.
ABFT_MUST_USE
abft_status abft_table_new(const struct abft_table_config *config,
                           const struct abft_options *options,
                           struct abft_table **table,
                           struct abft_report **report);

// Frees a table, but not bytes that it borrows. Null is allowed.
//
// Any thread may free it, once no other uses it.
void abft_table_free(struct abft_table *table);

// Gives the number of stored rows, and the values and the bytes in each.
//
// Threads may share the table.
ABFT_MUST_USE
abft_status abft_table_shape(const struct abft_table *table,
                             size_t *rows,
                             size_t *dim,
                             size_t *row_bytes,
                             struct abft_report **report);

// Replaces all settings. After a failure, the table is unchanged.
//
// No other thread may use the table meanwhile. It keeps no pointer.
ABFT_MUST_USE
abft_status abft_table_set_options(struct abft_table *table,
                                   const struct abft_options *options,
                                   struct abft_report **report);

// Takes the checksums of weights, which it trusts.
//
// The caller owns `*verifier`, and frees it with `abft_verifier_free`. It keeps no pointer. Any
// thread may call this.
ABFT_MUST_USE
abft_status abft_verifier_new(const struct abft_float_weights *weights,
                              const struct abft_options *options,
                              struct abft_verifier **verifier,
                              struct abft_report **report);

// Frees a verifier. Null is allowed.
//
// Any thread may free it, once no other uses it.
void abft_verifier_free(struct abft_verifier *verifier);

// Checks the `outputs` that something else has computed. It may have summed in any order, in float
// or wider. Each row is screened against checksums. Only one that the screen doubts is computed
// again and held to a proven bound, and only then are the weights read. Unless `addend` is null, it
// was added in place of a bias: one row for all, or one for each. All matrices have the type of the
// weights.
//
// The status is `ABFT_UNCHECKED` if a row is not finite or may overflow, and no other fails. The
// outputs are never rewritten, and `ABFT_CHECK_STRICT` and `ABFT_ON_FAULT_RECOVER` add nothing here.
//
// Threads may share the verifier and the matrices. The call keeps no pointer.
ABFT_MUST_USE
abft_status abft_verifier_verify(const struct abft_verifier *verifier,
                                 const struct abft_float_weights *weights,
                                 const struct abft_input *input,
                                 const struct abft_input *addend,
                                 const struct abft_input *outputs,
                                 const struct abft_threads *threads,
                                 struct abft_report **report);

// Verifies about `bytes` of the weights from `cursor` on, exactly, and at the start of each pass
// the bias and the verifier itself. `SIZE_MAX` verifies all the rest. The cursor moves on even after
// `ABFT_FAULT`.
//
// Threads may share the verifier and the weights. Each needs a cursor of its own.
ABFT_MUST_USE
abft_status abft_verifier_scrub(const struct abft_verifier *verifier,
                                const struct abft_float_weights *weights,
                                struct abft_cursor *cursor,
                                size_t bytes,
                                struct abft_report **report);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* ABFT_H */
