#include "thread_pool.hpp"

#include <chrono>
#include <utility>

namespace ciphermax {
namespace {

// Loops follow each other within microseconds, which is less than a sleeping thread takes to wake.
template <class Condition>
void SpinBriefly(Condition done) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(300);
  while (!done() && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
}

}  // namespace

ThreadPool::ThreadPool(int threads) {
  try {
    for (int i = 1; i < threads; i++) helpers_.emplace_back([this] { Serve(); });
  } catch (...) {
    Stop();
    throw;
  }
}

ThreadPool::~ThreadPool() { Stop(); }

void ThreadPool::Stop() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  started_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void ThreadPool::For(int count, const std::function<void(int)>& task) {
  if (helpers_.empty() || count == 1) {
    for (int i = 0; i < count; i++) task(i);
    return;
  }
  {
    const std::lock_guard lock(mutex_);
    task_ = &task;
    count_ = count;
    next_ = 0;
    generation_++;
  }
  started_.notify_all();
  Drain();
  SpinBriefly([this] { return working_ == 0; });
  std::unique_lock lock(mutex_);
  ended_.wait(lock, [this] { return working_ == 0; });
  task_ = nullptr;
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
}

void ThreadPool::Drain() {
  try {
    for (int i = next_++; i < count_; i = next_++) (*task_)(i);
  } catch (...) {
    const std::lock_guard lock(mutex_);
    failure_ = std::current_exception();
  }
}

void ThreadPool::Serve() {
  for (unsigned seen = 0;;) {
    SpinBriefly([&] { return generation_ != seen; });
    std::unique_lock lock(mutex_);
    started_.wait(lock, [&] { return stopping_ || generation_ != seen; });
    if (stopping_) return;
    seen = generation_;
    if (task_ == nullptr) continue;
    working_++;
    lock.unlock();
    Drain();
    lock.lock();
    if (--working_ == 0) ended_.notify_one();
  }
}

}  // namespace ciphermax
