// Reads JavaScript arguments, with their types checked.
#pragma once

#include <napi.h>

#include "checks.hpp"

namespace ciphermax {

inline int IntOf(const Napi::Value& value) { return value.As<Napi::Number>().Int32Value(); }

template <class T>
Napi::TypedArrayOf<T> TypedOf(const Napi::Value& value, napi_typedarray_type type) {
  Require(value.IsTypedArray() && value.As<Napi::TypedArray>().TypedArrayType() == type, "wrong kind of typed array");
  return value.As<Napi::TypedArrayOf<T>>();
}

inline Napi::Uint8Array BytesOf(const Napi::Value& value) { return TypedOf<std::uint8_t>(value, napi_uint8_array); }

inline Napi::Float64Array DoublesOf(const Napi::Value& value) { return TypedOf<double>(value, napi_float64_array); }

inline std::vector<u64> WordsOf(const Napi::Value& value) {
  const auto words = TypedOf<u64>(value, napi_biguint64_array);
  return {words.Data(), words.Data() + words.ElementLength()};
}

inline std::vector<Napi::Value> ListOf(const Napi::Value& value) {
  Require(value.IsArray(), "expected an array");
  const auto array = value.As<Napi::Array>();
  std::vector<Napi::Value> items;
  for (u32 i = 0; i < array.Length(); i++) items.push_back(array.Get(i));
  return items;
}

// Runs a call, and turns a C++ exception into a JavaScript one. An error that a user can mend carries a code.
template <class Call>
Napi::Value Guarded(Napi::Env env, Call call) {
  const auto coded = [env](const char* code, const char* message) {
    Napi::Error error = Napi::Error::New(env, message);
    error.Set("code", code);
    return error;
  };
  try {
    return call();
  } catch (const Napi::Error&) {
    throw;
  } catch (const Failure& failure) {
    throw coded(failure.code, failure.what());
  } catch (const std::bad_alloc&) {
    throw coded("OUT_OF_MEMORY", "The machine ran out of memory. Close other programs, or send fewer rows at once.");
  } catch (const std::invalid_argument& error) {
    throw Napi::RangeError::New(env, error.what());
  } catch (const std::exception& error) {
    throw Napi::Error::New(env, error.what());
  }
}

}  // namespace ciphermax
