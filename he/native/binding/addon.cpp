// The Node-API class around a back end. he/ring/addon.ts describes each method.
#include <array>
#include <cmath>

#include "card_calls.hpp"
#include "devices.hpp"
#include "embedding.hpp"
#include "float_calls.hpp"
#include "key_calls.hpp"
#include "weighing_call.hpp"

namespace ciphermax {
namespace {

class Device : public Napi::ObjectWrap<Device> {
 public:
  explicit Device(const Napi::CallbackInfo& info) : ObjectWrap(info) {
    Guarded(info.Env(), [&] {
      RingSpec spec{IntOf(info[0]), WordsOf(info[1])};
      CheckRing(spec);
      backend_ = OpenBackend(std::move(spec), info[2].As<Napi::Object>());
      key_calls_.emplace(*backend_, buffers_);
      if (backend_->card() != nullptr) card_calls_.emplace(*backend_->card(), ring(), buffers_);
      return info.Env().Undefined();
    });
  }

  static Napi::Function Define(Napi::Env env) {
    return DefineClass(env, "Device",
                       {Method<&Device::Allocate>("allocate"),
                        Method<&Device::Free>("free"),
                        Method<&Device::Write>("write"),
                        Method<&Device::WriteUniform>("writeUniform"),
                        Method<&Device::Read>("read"),
                        Method<&Device::Lift>("lift"),
                        Method<&Device::Encode>("encode"),
                        Method<&Device::Coefficients>("coefficients"),
                        Method<&Device::SumProducts>("sumProducts"),
                        Method<&Device::SwitchKeys>("switchKeys"),
                        Method<&Device::Weigh>("weigh"),
                        Method<&Device::Divide>("divide"),
                        Method<&Device::Raise>("raise"),
                        Method<&Device::Rescale>("rescale"),
                        Method<&Device::InverseNtt>("inverseNtt"),
                        Method<&Device::Finish>("finish"),
                        Method<&Device::Close>("close"),
                        KeyMethod<&KeyCalls::MapFile>("mapFile"),
                        KeyMethod<&KeyCalls::Checksums>("checksums"),
                        KeyMethod<&KeyCalls::PackKey>("packKey"),
                        KeyMethod<&KeyCalls::PacksKeys>("packsKeys"),
                        CardMethod<&CardCalls::AddTable>("addTable"),
                        CardMethod<&CardCalls::WriteTable>("writeTable"),
                        CardMethod<&CardCalls::FreeTable>("freeTable"),
                        CardMethod<&CardCalls::Gather>("gather"),
                        CardMethod<&CardCalls::Expand>("expand"),
                        CardMethod<&CardCalls::StartRecording>("startRecording"),
                        CardMethod<&CardCalls::PauseRecording>("pauseRecording"),
                        CardMethod<&CardCalls::EndRecording>("endRecording"),
                        CardMethod<&CardCalls::Cue>("cue"),
                        CardMethod<&CardCalls::Play>("play"),
                        CardMethod<&CardCalls::FreeRecording>("freeRecording")});
  }

 private:
  using Info = const Napi::CallbackInfo&;

  template <auto kMethod>
  Napi::Value Call(Info info) {
    return Guarded(info.Env(), [&]() -> Napi::Value {
      Require(backend_ != nullptr, "the device is closed");
      if constexpr (std::is_void_v<decltype((this->*kMethod)(info))>) {
        (this->*kMethod)(info);
        return info.Env().Undefined();
      } else {
        return Napi::Value::From(info.Env(), (this->*kMethod)(info));
      }
    });
  }

  template <auto kMethod>
  static PropertyDescriptor Method(const char* name) {
    return InstanceMethod(name, &Device::Call<kMethod>);
  }

  template <auto kMethod>
  auto OnKeys(Info info) {
    return (*key_calls_.*kMethod)(info);
  }

  template <auto kMethod>
  static PropertyDescriptor KeyMethod(const char* name) {
    return Method<&Device::OnKeys<kMethod>>(name);
  }

  template <auto kMethod>
  auto OnCard(Info info) {
    if (!card_calls_) throw std::invalid_argument("Invalid call to the addon: this device is no GPU.");
    return (*card_calls_.*kMethod)(info);
  }

  template <auto kMethod>
  static PropertyDescriptor CardMethod(const char* name) {
    return Method<&Device::OnCard<kMethod>>(name);
  }

  const RingSpec& ring() const { return backend_->ring(); }

  Buffer& BufferOf(const Napi::Value& handle) const {
    Buffer& buffer = buffers_.Find(handle);
    Require(!buffer.packed, "a packed key is no polynomial");
    return buffer;
  }
  const Buffer* OptionalBuffer(const Napi::Value& handle) const {
    return handle.IsUndefined() ? nullptr : &BufferOf(handle);
  }
  const Buffer* OptionalKey(const Napi::Value& handle) const { return buffers_.FindOptional(handle); }
  Buffer& FullBuffer(const Napi::Value& handle) const {
    CheckFull(BufferOf(handle), ring());
    return BufferOf(handle);
  }

  // Checks a limb's number, sizes the staging area for it, and gives its prime.
  u64 Stage(const Shape& shape, int limb) {
    Require(limb >= 0 && static_cast<std::size_t>(limb) < shape.limb_count(), "no such limb");
    staging_.resize(shape.words);
    return ring().primes[shape.PrimeAt(limb % shape.width(), ring())];
  }
  std::size_t WidthOf(const Napi::Uint8Array& bytes, u64 q) const {
    const std::size_t width = bytes.ByteLength() / staging_.size();
    Require(bytes.ByteLength() % staging_.size() == 0 && width <= 8 && static_cast<int>(8 * width) >= BitLength(q),
            "the bytes do not fit the limb");
    return width;
  }

  double Allocate(Info info) {
    const Shape shape{IntOf(info[0]), IntOf(info[1]), IntOf(info[2]), IntOf(info[3]), IntOf(info[4])};
    CheckShape(shape, ring());
    return buffers_.Add(backend_->Allocate(shape));
  }

  void Free(Info info) { buffers_.Remove(info[0]); }

  bool Write(Info info) {
    Buffer& buffer = BufferOf(info[0]);
    const u64 q = Stage(buffer.shape, IntOf(info[1]));
    const Napi::Uint8Array bytes = BytesOf(info[2]);
    if (!Unpack(staging_.data(), staging_.size(), bytes.Data(), WidthOf(bytes, q), q)) return false;
    backend_->Write(buffer, IntOf(info[1]), staging_.data());
    return true;
  }

  bool WriteUniform(Info info) {
    Buffer& buffer = BufferOf(info[0]);
    const u64 q = Stage(buffer.shape, IntOf(info[1]));
    const Napi::Uint8Array bytes = BytesOf(info[2]);
    if (!SampleUniform(staging_, bytes.Data(), bytes.ByteLength(), q)) return false;
    backend_->Write(buffer, IntOf(info[1]), staging_.data());
    return true;
  }

  void Read(Info info) {
    const Buffer& buffer = BufferOf(info[0]);
    const u64 q = Stage(buffer.shape, IntOf(info[1]));
    Napi::Uint8Array bytes = BytesOf(info[2]);
    backend_->Read(buffer, IntOf(info[1]), staging_.data());
    Pack(bytes.Data(), staging_, WidthOf(bytes, q));
  }

  void Lift(Info info) {
    const Napi::Float64Array values = DoublesOf(info[2]);
    LiftInto(BufferOf(info[0]), IntOf(info[1]), values.Data(), values.ElementLength(), info[3]);
  }

  void Encode(Info info) {
    const auto slots = info[2].As<Napi::Object>();
    const Napi::Value imaginary = slots.Get("im");
    const double scale = slots.Get("scale").As<Napi::Number>();
    const int rotation = slots.Get("rotation").IsUndefined() ? 0 : IntOf(slots.Get("rotation"));
    const Napi::Float64Array re = DoublesOf(slots.Get("re")), im = imaginary.IsUndefined() ? re : DoublesOf(imaginary);
    const std::size_t n = re.ElementLength();
    Require(n >= 1 && ring().degree() % (2 * n) == 0 && im.ElementLength() == n, "wrong length");
    std::vector<double>& values =
        embedding_.Invert(re.Data(), imaginary.IsUndefined() ? nullptr : im.Data(), n, rotation & (n - 1), scale);
    LiftInto(BufferOf(info[0]), IntOf(info[1]), values.data(), values.size(), info[3]);
    std::fill(values.begin(), values.end(), 0);
  }

  void LiftInto(Buffer& out, int item, const double* values, std::size_t count, const Napi::Value& added) {
    const std::size_t degree = ring().degree();
    Require(out.shape.polys == 1 && item >= 0 && item < out.shape.count, "no such item");
    Require(count >= 1 && count <= static_cast<std::size_t>(out.shape.words) && degree % count == 0, "wrong length");
    std::vector<std::int64_t> coefficients(added.IsUndefined() ? out.shape.words : degree);
    for (std::size_t i = 0, gap = coefficients.size() / count; i < count; i++) {
      Require(std::fabs(values[i]) < 0x1p62, "a coefficient is too large");
      coefficients[i * gap] = std::llrint(values[i]);
    }
    if (!added.IsUndefined()) {
      const auto noise = TypedOf<std::int8_t>(added, napi_int8_array);
      Require(noise.ElementLength() == degree, "wrong length");
      for (std::size_t i = 0; i < degree; i++) coefficients[i] += noise[i];
    }
    backend_->Lift(out, item, coefficients);
  }

  Napi::Float64Array Coefficients(Info info) {
    const Buffer& in = FullBuffer(info[0]);
    Require(in.shape.count == 1 && in.shape.polys == 1, "expected one polynomial");
    const auto plain = backend_->Allocate({1, 1, std::min(2, in.shape.limbs), 0, ring().degree()});
    backend_->InverseNtt(*plain, in);
    std::vector<std::vector<u64>> residues(plain->shape.limbs, std::vector<u64>(ring().degree()));
    for (std::size_t i = 0; i < residues.size(); i++) backend_->Read(*plain, i, residues[i].data());
    Napi::Float64Array values = Napi::Float64Array::New(info.Env(), ring().degree());
    Center(values.Data(), residues, ring().primes);
    return values;
  }

  void InverseNtt(Info info) {
    Buffer& out = FullBuffer(info[0]);
    const Buffer& in = FullBuffer(info[1]);
    const auto sizes = [](const Shape& s) { return std::array{s.count, s.polys, s.limbs, s.special}; };
    Require(&out != &in && sizes(out.shape) == sizes(in.shape), "expected two buffers of one shape");
    backend_->InverseNtt(out, in);
  }

  ProductSum SumOf(Info info) const {
    ProductSum sum{BufferOf(info[0]).shape.count, {}, {}, WordsOf(info[3])};
    const auto operand = [&](const Napi::Value& handle) {
      const Buffer* buffer = &BufferOf(handle);
      sum.count = std::max(sum.count, buffer->shape.count);
      return buffer;
    };
    const std::vector<Napi::Value> factors = ListOf(info[1]);
    Require(factors.size() % 2 == 0, "factors come in pairs");
    for (std::size_t i = 0; i < factors.size(); i += 2)
      sum.products.emplace_back(operand(factors[i]), operand(factors[i + 1]));
    for (const Napi::Value& term : ListOf(info[2])) sum.terms.push_back(operand(term));
    return sum;
  }

  void SumProducts(Info info) {
    Buffer& out = FullBuffer(info[0]);
    const ProductSum sum = SumOf(info);
    CheckSum(out.shape, sum, ring());
    backend_->SumProducts(out, sum);
  }

  void Weigh(Info info) { backend_->Weigh(WeighingOf(info, buffers_, ring())); }

  void Rescale(Info info) {
    Buffer& out = FullBuffer(info[0]);
    const ProductSum sum = SumOf(info);
    const Buffer* key = OptionalKey(info[4]);
    CheckRescale(out.shape, sum, key, ring());
    backend_->Rescale(out, sum, key);
  }

  void SwitchKeys(Info info) {
    KeySwitch request{&BufferOf(info[1]), {}, {}, OptionalBuffer(info[4])};
    for (const Napi::Value& value : ListOf(info[2])) {
      const auto step = value.As<Napi::Object>();
      request.steps.push_back({static_cast<u32>(IntOf(step.Get("galois"))), OptionalKey(step.Get("key"))});
    }
    for (const Napi::Value& row : ListOf(info[3])) {
      auto& weights = request.weights.emplace_back();
      for (const Napi::Value& weight : ListOf(row)) weights.push_back(OptionalBuffer(weight));
    }
    std::vector<Buffer*> outs;
    for (const Napi::Value& out : ListOf(info[0])) {
      outs.push_back(&FullBuffer(out));
      const Shape &shape = outs.back()->shape, &first = outs[0]->shape;
      Require(shape.limbs == first.limbs && shape.special == first.special, "results differ in shape");
      CheckSwitch(shape, request, ring());
    }
    Require(outs.size() == std::max<std::size_t>(1, request.weights.size()), "wrong number of results");
    backend_->SwitchKeys(outs, request);
  }

  // The result and the input of an operation that changes the primes alone.
  std::pair<Buffer&, const Buffer&> SameItems(Info info) const {
    Buffer &out = FullBuffer(info[0]), &in = FullBuffer(info[1]);
    Require(out.shape.count == in.shape.count && out.shape.polys == in.shape.polys && out.shape.special == 0,
            "the result has the wrong shape");
    return {out, in};
  }

  void Divide(Info info) {
    const auto [out, in] = SameItems(info);
    const int limbs = IntOf(info[2]);
    Require(out.shape.limbs <= limbs && limbs <= in.shape.limbs && out.shape.limbs < limbs + in.shape.special,
            "there is nothing to divide by");
    backend_->Divide(out, in, limbs);
  }

  void Raise(Info info) {
    const auto [out, in] = SameItems(info);
    backend_->Raise(out, in);
  }

  Napi::Object Finish(Info info) {
    Napi::Object counters = Napi::Object::New(info.Env());
    for (const auto& [name, value] : backend_->Finish()) counters.Set(name, value);
    return counters;
  }

  void Close(Info /*info*/) {
    card_calls_.reset();
    key_calls_.reset();
    buffers_.Clear();
    backend_.reset();
  }

  std::unique_ptr<Backend> backend_;
  // After the back end, so freed before it.
  Registry<Buffer> buffers_;
  std::optional<KeyCalls> key_calls_;
  std::optional<CardCalls> card_calls_;
  std::vector<u64> staging_;
  HostEmbedding embedding_;
};

Napi::Object Initialize(Napi::Env env, Napi::Object exports) {
  exports.Set("Device", Device::Define(env));
  ExportDeviceLists(env, exports);
  ExportFloatKernels(env, exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(ciphermax, Initialize)

}  // namespace ciphermax
