// A parallel loop over a fixed set of threads, the caller's included.
#pragma once

#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace ciphermax {

class ThreadPool {
 public:
  explicit ThreadPool(int threads);
  ~ThreadPool();
  ThreadPool(const ThreadPool&) = delete;
  ThreadPool& operator=(const ThreadPool&) = delete;

  int size() const { return static_cast<int>(helpers_.size()) + 1; }

  // Runs task(0) to task(count - 1), and rethrows a failure once all have ended. Loops do not nest.
  void For(int count, const std::function<void(int)>& task);

 private:
  void Serve();
  void Drain();
  void Stop();

  std::vector<std::thread> helpers_;
  std::mutex mutex_;
  std::condition_variable started_, ended_;
  const std::function<void(int)>* task_ = nullptr;  // Null once the loop admits no more helpers.
  int count_ = 0;
  std::atomic<int> next_{0}, working_{0};
  std::atomic<unsigned> generation_{0};
  bool stopping_ = false;
  std::exception_ptr failure_;
};

}  // namespace ciphermax
