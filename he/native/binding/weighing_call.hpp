// Reads and checks the arguments of `weigh`, which he/ring/addon.ts describes.
#pragma once

#include "registry.hpp"

namespace ciphermax {

template <class T>
Borrowed<T> Borrow(const Napi::Value& value, napi_typedarray_type type) {
  const auto numbers = TypedOf<T>(value, type);
  return {numbers.Data(), numbers.ElementLength()};
}

inline WeightSource WeightSourceOf(const Napi::Object& fields, const RingSpec& ring) {
  const auto number = [&](const char* name) { return fields.Get(name).As<Napi::Number>(); };
  const auto indices = [&](const char* name) {
    const Borrowed<std::int32_t> table = Borrow<std::int32_t>(fields.Get(name), napi_int32_array);
    Require(table.count > 0 && (table.count & (table.count - 1)) == 0, "wrong indices");
    return table;
  };
  WeightSource source{{},
                      {},
                      {},
                      indices("inputs"),
                      indices("outputs"),
                      number("width"),
                      number("rowBits"),
                      number("period"),
                      number("scale")};
  Require(source.width > 0 && source.period > 0 && ring.degree() / 2 % source.period == 0, "wrong length");
  const Napi::Value values = fields.Get("values"), gains = fields.Get("gains");
  if (values.IsTypedArray() && values.As<Napi::TypedArray>().TypedArrayType() == napi_float32_array) {
    source.floats = Borrow<float>(values, napi_float32_array);
  } else {
    source.doubles = Borrow<double>(values, napi_float64_array);
  }
  if (!gains.IsUndefined()) source.gains = Borrow<double>(gains, napi_float64_array);
  Require(gains.IsUndefined() || source.gains.count == source.width, "a column lacks its gain");
  return source;
}

inline Weighing WeighingOf(const Napi::CallbackInfo& info, const Registry<Buffer>& buffers, const RingSpec& ring) {
  Weighing request;
  const std::vector<Napi::Value> outs = ListOf(info[0]), inputs = ListOf(info[1]);
  for (const Napi::Value& source : ListOf(info[2])) {
    request.sources.push_back(WeightSourceOf(source.As<Napi::Object>(), ring));
  }
  Require(!outs.empty(), "wrong number of results");
  const Shape& shape = buffers.Find(outs[0]).shape;
  for (const Napi::Value& handle : outs) {
    Buffer& out = *request.outs.emplace_back(&buffers.Find(handle));
    CheckFull(out, ring);
    const Shape& own = out.shape;
    Require(own.count == shape.count && own.polys == shape.polys && own.limbs == shape.limbs && own.special == 0,
            "results differ in shape");
  }
  for (const Napi::Value& handle : inputs) {
    const Buffer& input = *request.inputs.emplace_back(&buffers.Find(handle));
    CheckFull(input, ring);
    CheckCovers(input, shape, shape.count, ring);
    Require(input.shape.polys == shape.polys, "an operand has other polynomials than the result");
  }

  constexpr std::size_t kFields = 7;
  const auto [numbers, count] = Borrow<std::int32_t>(info[3], napi_int32_array);
  Require(count % kFields == 0, "a term is seven numbers");
  std::vector<bool> written(outs.size());
  for (const std::int32_t* at = numbers; at != numbers + count; at += kFields) {
    const auto field = [at](int index) { return static_cast<u32>(at[index]); };
    Require(field(0) < outs.size() && field(1) < inputs.size() && field(2) < request.sources.size(), "no such item");
    const auto imaginary = at[5] != 0 ? std::optional(field(6)) : std::nullopt;
    request.terms.push_back({at[0], at[1], at[2], field(3), field(4), imaginary});
    written[at[0]] = true;
  }
  Require(std::find(written.begin(), written.end(), false) == written.end(), "a result has no term");
  return request;
}

}  // namespace ciphermax
