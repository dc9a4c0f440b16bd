// Scores two requests with the ranker of abft-py/examples/ranker, flips a bit, and repairs it.
#include <abft.h>
#include <stdio.h>
#define INPUT(x, t) {.size = sizeof *in, .name = #x, .data = x, .len = sizeof x / 4, .type = t}

static abft_status score(const abft_model *model, abft_report **report) {
  const float dense[] = {0.5f, -1, 0.25f, 1.5f, 0, -0.75f};
  const int32_t user[] = {4, 1}, history[] = {7, 3, 0, 0, 2, 9, 5, 0};
  abft_model_input in[] = {INPUT(dense, ABFT_F32), INPUT(user, ABFT_I32), INPUT(history, ABFT_I32)};
  union { float scores[2]; unsigned bits[2]; } y;
  abft_model_output out = {.size = sizeof out, .name = "output", .data = y.scores, .len = 2};
  abft_status status = abft_model_run(model, in, 3, &out, 1, NULL, report);
  if (status == ABFT_OK) printf("scores [%08x, %08x]\n", y.bits[0], y.bits[1]);
  return status;
}

int main(int argc, char **argv) {
  abft_model *model;
  abft_report *report;
  size_t restored;
  if (abft_model_load(argc > 1 ? argv[1] : "ranker.safetensors", NULL, &model, &report) ||
      score(model, &report) || abft_model_flip_row(model, "users", 1, 0, 1, &report) ||
      score(model, &report) != ABFT_FAULT)
    return fprintf(stderr, "%s\n", abft_report_message(report)), 1;
  const abft_fault *fault = abft_report_fault(report, 0);
  printf("%s failed for request %zu\n", fault->step, fault->rows[0]);
  abft_report_free(report);
  return abft_model_repair(model, &restored, NULL) || score(model, NULL);
}
