#include "float_calls.hpp"

#include "../floats/floats.hpp"

namespace ciphermax {
namespace {

using Info = const Napi::CallbackInfo&;

double NumberOf(const Napi::Value& value) { return value.As<Napi::Number>().DoubleValue(); }

Cycle CycleOf(const Napi::Value& value) {
  const Napi::Float64Array values = DoublesOf(value);
  const std::size_t length = values.ElementLength();
  Require(length > 0 && (length & (length - 1)) == 0, "a term's length is no power of two");
  return {values.Data(), length};
}

Napi::Value SumTerms(Info info, const FloatKernels& kernels) {
  const std::vector<Napi::Value> fields = ListOf(info[2]);
  Require(fields.size() % 3 == 0, "a term has three fields");
  std::vector<FloatTerm> terms;
  for (std::size_t i = 0; i < fields.size(); i += 3) {
    FloatTerm term{CycleOf(fields[i]), static_cast<std::size_t>(IntOf(fields[i + 2])), {}, 0};
    if (fields[i + 1].IsNumber()) {
      term.factor = NumberOf(fields[i + 1]);
    } else {
      term.right = CycleOf(fields[i + 1]);
    }
    terms.push_back(term);
  }
  Napi::Float64Array out = DoublesOf(info[0]);
  return Napi::Number::New(info.Env(), kernels.sum_terms(out.Data(), out.ElementLength(), NumberOf(info[1]), terms));
}

// Whole numbers, none of them negative.
struct Indices {
  explicit Indices(const Napi::Value& value) {
    const auto array = TypedOf<std::int32_t>(value, napi_int32_array);
    data = array.Data();
    count = array.ElementLength();
    for (std::size_t i = 0; i < count; i++) {
      Require(data[i] >= 0, "an index is negative");
      largest = std::max<std::size_t>(largest, data[i]);
    }
  }

  const std::int32_t* data;
  std::size_t count, largest = 0;
};

Napi::Value MultiplyBands(Info info, const FloatKernels& kernels) {
  const auto plan = info[3].As<Napi::Object>();
  const Indices bands(plan.Get("bands")), sources(plan.Get("sources")), columns(plan.Get("columns"));
  const Indices shifts(plan.Get("shifts")), out_shifts(plan.Get("outShifts"));
  Require(bands.count % 4 == 0 && sources.count == columns.count && shifts.count == out_shifts.count,
          "the tables of a product differ in length");
  if (sources.count == 0 || shifts.count == 0) return info.Env().Undefined();
  Napi::Float64Array out = DoublesOf(info[0]);
  const Napi::Float64Array x = DoublesOf(info[1]);
  Require(info[2].IsTypedArray(), "weights are a typed array");
  const auto weights = info[2].As<Napi::TypedArray>();
  const bool singles = weights.TypedArrayType() == napi_float32_array;
  const BandProduct product{out.Data(),
                            x.Data(),
                            x.ElementLength(),
                            singles ? weights.As<Napi::Float32Array>().Data() : nullptr,
                            singles ? nullptr : DoublesOf(weights).Data(),
                            reinterpret_cast<const Band*>(bands.data),
                            bands.count / 4,
                            sources.data,
                            columns.data,
                            sources.count,
                            shifts.data,
                            out_shifts.data,
                            shifts.count,
                            NumberOf(info[4])};
  Require(std::max(sources.largest, shifts.largest) < product.x_length, "a product reads past its input");
  const std::size_t outputs = out.ElementLength(), weight_count = weights.ElementLength();
  for (std::size_t i = 0; i < product.band_count; i++) {
    const auto [target, row, first, end] = product.bands[i];
    Require(target + out_shifts.largest < outputs && row + columns.largest < weight_count && first <= end &&
                static_cast<std::size_t>(end) <= sources.count,
            "a band lies outside its product");
  }
  kernels.multiply_bands(product);
  return info.Env().Undefined();
}

}  // namespace

void ExportFloatKernels(Napi::Env env, Napi::Object exports) {
  Napi::Array list = Napi::Array::New(env);
  for (const FloatKernels& kernels : AvailableFloatKernels()) {
    const auto bound = [&](auto call) {
      return Napi::Function::New(env,
                                 [=](Info info) { return Guarded(info.Env(), [&] { return call(info, kernels); }); });
    };
    Napi::Object entry = Napi::Object::New(env);
    entry.Set("vectorBits", kernels.vector_bits);
    entry.Set("sumTerms", bound(SumTerms));
    entry.Set("multiplyBands", bound(MultiplyBands));
    list.Set(list.Length(), entry);
  }
  exports.Set("floatKernels", list);
}

}  // namespace ciphermax
