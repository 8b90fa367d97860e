// What JavaScript holds by number. No number is given twice, so a stale one is an error.
#pragma once

#include <memory>
#include <unordered_map>

#include "arguments.hpp"

namespace ciphermax {

template <class T>
class Registry {
 public:
  double Add(std::unique_ptr<T> item) {
    items_.emplace(++last_, std::move(item));
    return static_cast<double>(last_);
  }

  T& Find(const Napi::Value& handle) const {
    const auto found = items_.find(handle.As<Napi::Number>().Int64Value());
    Require(found != items_.end(), "a buffer was used after it was freed");
    return *found->second;
  }
  const T* FindOptional(const Napi::Value& handle) const { return handle.IsUndefined() ? nullptr : &Find(handle); }

  void Remove(const Napi::Value& handle) { items_.erase(handle.As<Napi::Number>().Int64Value()); }
  void Clear() { items_.clear(); }

 private:
  std::unordered_map<std::int64_t, std::unique_ptr<T>> items_;
  std::int64_t last_ = 0;
};

}  // namespace ciphermax
