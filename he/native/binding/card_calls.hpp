// Checks and passes on the calls that only a GPU takes. he/ring/addon.ts describes each.
#pragma once

#include <cmath>

#include "../card.hpp"
#include "registry.hpp"

namespace ciphermax {

class CardCalls {
 public:
  using Info = const Napi::CallbackInfo&;

  CardCalls(Card& card, const RingSpec& ring, const Registry<Buffer>& buffers)
      : card_(card), ring_(ring), buffers_(buffers) {}

  double AddTable(Info info) {
    const Napi::TypedArray numbers = NumbersOf(info[0]);
    std::unique_ptr<Table> table = card_.AllocateTable(numbers.ElementLength(), numbers.ElementSize());
    card_.WriteTable(*table, DataOf(numbers));
    return tables_.Add(std::move(table));
  }

  void WriteTable(Info info) {
    Table& table = tables_.Find(info[0]);
    const Napi::TypedArray numbers = NumbersOf(info[1]);
    Require(numbers.ElementLength() == table.count && numbers.ElementSize() == table.width, "wrong length");
    card_.WriteTable(table, DataOf(numbers));
  }

  void FreeTable(Info info) { tables_.Remove(info[0]); }

  void Gather(Info info) {
    const ciphermax::Gather gather = GatherOf(info[0].As<Napi::Object>());
    const auto numbers = TypedOf<double>(info[1], napi_float64_array);
    Require(numbers.ElementLength() % 4 == 0, "a plaintext is four numbers");
    const auto offset = [&](std::size_t at) { return Napi::Number::New(info.Env(), numbers[at]).Uint32Value(); };
    std::vector<Plaintext> plaintexts;
    for (std::size_t at = 0; at < numbers.ElementLength(); at += 4) {
      Buffer& out = buffers_.Find(Napi::Number::New(info.Env(), numbers[at]));
      Require(out.shape.polys == 1 && numbers[at + 1] >= 0 && numbers[at + 1] < out.shape.count, "no such item");
      Require(2 * gather.period <= static_cast<u32>(out.shape.words), "wrong length");
      const auto imaginary = std::isnan(numbers[at + 3]) ? std::nullopt : std::optional(offset(at + 3));
      plaintexts.push_back({&out, static_cast<int>(numbers[at + 1]), offset(at + 2), imaginary});
    }
    card_.Encode(gather, plaintexts);
  }

  void Expand(Info info) {
    Buffer& out = buffers_.Find(info[0]);
    CheckFull(out, ring_);
    const Napi::Uint8Array seed = BytesOf(info[1]);
    const UniformPoly poly{IntOf(info[3]), IntOf(info[4]), static_cast<u32>(IntOf(info[2]))};
    Require(seed.ByteLength() == Card::kSeedBytes, "a seed has 32 bytes");
    Require(poly.item >= 0 && poly.item < out.shape.count && poly.poly >= 0 && poly.poly < out.shape.polys,
            "no such item");
    card_.Expand(out, seed.Data(), {poly});
  }

  void StartRecording(Info info) {
    const std::int64_t bytes = info[0].As<Napi::Number>().Int64Value();
    Require(bytes >= 8, "an arena needs room");
    card_.StartRecording(bytes, info[1].As<Napi::Boolean>());
  }

  void PauseRecording(Info info) { card_.PauseRecording(info[0].As<Napi::Boolean>()); }

  Napi::Value EndRecording(Info info) {
    std::unique_ptr<Tape> tape = card_.EndRecording();
    return tape ? Napi::Number::New(info.Env(), tapes_.Add(std::move(tape))) : info.Env().Undefined();
  }

  double Cue(Info info) { return static_cast<double>(card_.Cue(tapes_.Find(info[0]))); }
  void Play(Info info) { card_.Play(tapes_.Find(info[0]), IntOf(info[1])); }
  void FreeRecording(Info info) { tapes_.Remove(info[0]); }

 private:
  static Napi::TypedArray NumbersOf(const Napi::Value& value) {
    Require(value.IsTypedArray(), "wrong kind of typed array");
    const auto numbers = value.As<Napi::TypedArray>();
    Require(numbers.ElementLength() > 0 && numbers.ElementSize() >= 4, "a table has numbers of 4 or 8 bytes");
    return numbers;
  }

  static const void* DataOf(const Napi::TypedArray& numbers) {
    void* data = nullptr;
    napi_get_typedarray_info(numbers.Env(), numbers, nullptr, nullptr, &data, nullptr, nullptr);
    return data;
  }

  ciphermax::Gather GatherOf(const Napi::Object& fields) const {
    const auto table = [&](const char* name) { return tables_.FindOptional(fields.Get(name)); };
    const auto number = [&](const char* name) { return fields.Get(name).As<Napi::Number>(); };
    const ciphermax::Gather gather{table("values"),  table("gains"),     table("inputs"),
                                   table("outputs"), number("width"),    number("rowBits"),
                                   number("period"), number("rotation"), number("scale")};
    const auto repeats = [](const Table* indices) {
      return indices != nullptr && indices->width == 4 && (indices->count & (indices->count - 1)) == 0;
    };
    const u32 slots = ring_.degree() / 2;
    Require(gather.values != nullptr && gather.period >= 1 && slots % gather.period == 0, "wrong length");
    Require(gather.outputs == nullptr || (repeats(gather.inputs) && repeats(gather.outputs)), "wrong indices");
    return gather;
  }

  Card& card_;
  const RingSpec& ring_;
  const Registry<Buffer>& buffers_;
  Registry<Table> tables_;
  Registry<Tape> tapes_;
};

}  // namespace ciphermax
