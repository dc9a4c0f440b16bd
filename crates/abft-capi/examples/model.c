// Loads a model, scores two requests, flips a bit in a table, and handles the fault.
// The requests are for crates/abft-model/tests/data/model-v4.safetensors.
#include <abft.h>
#include <stdio.h>
#include <stdlib.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define INPUT(array, of) \
  {.size = sizeof(abft_model_input), .name = #array, .data = array, .len = COUNT(array), .type = of}

// Ends the program unless a call went well.
static void require(abft_status status, abft_report **report) {
  if (status == ABFT_OK) return;
  fprintf(stderr, "status %d: %s\n", (int)status, abft_report_message(*report));
  exit(1);
}

static abft_status score(const abft_model *model, float scores[2], abft_report **report) {
  const float dense[] = {0.5f, -1, 0.25f, 1.5f, 0, -0.75f}, recency[] = {1, 0.5f, 0, 2, 0, 0};
  const float tag_weights[] = {1, 0.5f, 0.25f, -1};
  const int32_t user[] = {4, 1}, history[] = {0, 3, -1, 2, -1, -1};
  const int32_t tags[] = {0, 1, 2, 4}, tag_offsets[] = {0, 1, 1, 3, 4};
  const int32_t genres[] = {1, 2, 4}, genre_lengths[] = {3, 0};
  const int32_t words[] = {3, 0}, word_starts[] = {0, 1};
  const abft_model_input inputs[] = {
      {.size = sizeof *inputs, .name = "dense", .data = dense, .len = 6, .type = ABFT_F32},
      INPUT(user, ABFT_I32),   INPUT(history, ABFT_I32),       INPUT(recency, ABFT_F32),
      INPUT(tags, ABFT_I32),   INPUT(tag_offsets, ABFT_I32),   INPUT(tag_weights, ABFT_F32),
      INPUT(genres, ABFT_I32), INPUT(genre_lengths, ABFT_I32),
      INPUT(words, ABFT_I32),  INPUT(word_starts, ABFT_I32)};
  abft_model_output output = {.size = sizeof output, .name = "score", .data = scores, .len = 2};
  return abft_model_run(model, inputs, COUNT(inputs), &output, 1, NULL, report);
}

int main(int argc, char **argv) {
  float before[2], after[2];
  abft_report *report;
  abft_model *model;
  size_t restored;

  if (argc != 2) {
    fprintf(stderr, "usage: %s MODEL\n", argv[0]);
    return 2;
  }
  require(abft_model_load(argv[1], NULL, &model, &report), &report);
  for (size_t i = 0; abft_model_input_info(model, i); i++)
    printf("input %s\n", abft_model_input_info(model, i)->name);
  require(score(model, before, &report), &report);
  printf("scores: %.4f %.4f\n", before[0], before[1]);

  require(abft_model_flip_row(model, "users", 1, 0, 0x10, &report), &report);

  abft_status status = score(model, after, &report);
  if (status == ABFT_FAULT) {
    printf("%s\n", abft_report_message(report));
    const abft_fault *fault = abft_report_fault(report, 0);
    for (size_t i = 0; i < fault->rows_len; i++)
      printf("request %zu has no score: %s failed\n", fault->rows[i], fault->step);
    abft_report_free(report);
    require(abft_model_repair(model, &restored, &report), &report);
    status = score(model, after, &report);
  }
  require(status, &report);
  printf("scores after the repair: %.4f %.4f\n", after[0], after[1]);

  abft_model_free(model);
  return after[0] != before[0] || after[1] != before[1];
}
