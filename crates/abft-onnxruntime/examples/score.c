/* Scores two requests through ONNX Runtime's C API with abft's checks, after a fault drill.
 *
 *   cc score.c -I ONNXRUNTIME/include -L ONNXRUNTIME/lib -lonnxruntime -o score
 *   ./score PREFIX/lib/libabft_onnxruntime.so ranker.onnx
 *
 * crates/abft-py/examples/onnx_session.py writes such a model. */
#include <onnxruntime_c_api.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const OrtApi *ort;

static void require(OrtStatus *status) {
    if (status) {
        fprintf(stderr, "error: %s\n", ort->GetErrorMessage(status));
        exit(1);
    }
}

static OrtValue *tensor(void *values, size_t bytes, int64_t width, ONNXTensorElementDataType type) {
    OrtMemoryInfo *cpu;
    OrtValue *value;
    const int64_t shape[] = {2, width};
    require(ort->CreateCpuMemoryInfo(OrtDeviceAllocator, OrtMemTypeDefault, &cpu));
    require(ort->CreateTensorWithDataAsOrtValue(cpu, values, bytes, shape, 2, type, &value));
    ort->ReleaseMemoryInfo(cpu);
    return value;
}

int main(int count, char **arguments) {
    if (count != 3 || !(ort = OrtGetApiBase()->GetApi(23))) {
        fprintf(stderr, "usage: score LIBRARY MODEL, with ONNX Runtime 1.23 or later\n");
        return 2;
    }
    OrtEnv *env;
    OrtSessionOptions *options;
    OrtSession *session;
    require(ort->CreateEnv(ORT_LOGGING_LEVEL_WARNING, "score", &env));
    require(ort->CreateSessionOptions(&options));

    /* This one call turns the checks on. The two options are for this example. */
    require(ort->RegisterCustomOpsLibrary_V2(options, arguments[1]));
    require(ort->AddSessionConfigEntry(options, "ep.abft.require_all", "1"));
    require(ort->AddSessionConfigEntry(options, "ep.abft.drills", "1"));
    require(ort->CreateSession(env, arguments[2], options, &session));
    ort->ReleaseSessionOptions(options);

    float dense[] = {0.5f, 0.25f, 1, 0, 1, 2}, scores[2];
    int64_t history[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9};
    const char *names[] = {"dense", "history"}, *name = "score";
    OrtValue *inputs[] = {
        tensor(dense, sizeof dense, 3, ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT),
        tensor(history, sizeof history, 5, ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64),
    };
    const OrtValue *const *given = (const OrtValue *const *)inputs;
    OrtValue *output = tensor(scores, sizeof scores, 1, ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT);

    OrtStatus *fault = ort->Run(session, NULL, names, given, 2, &name, 1, &output);
    if (!fault || !strstr(ort->GetErrorMessage(fault), "soft error")) {
        require(fault);
        fprintf(stderr, "the drill's fault was missed\n");
        return 1;
    }
    printf("caught: %s\n", ort->GetErrorMessage(fault));
    ort->ReleaseStatus(fault);

    require(ort->Run(session, NULL, names, given, 2, &name, 1, &output));
    printf("scores: %.6f %.6f\n", scores[0], scores[1]);

    ort->ReleaseValue(output);
    ort->ReleaseValue(inputs[0]);
    ort->ReleaseValue(inputs[1]);
    ort->ReleaseSession(session);
    ort->ReleaseEnv(env);
    return 0;
}
