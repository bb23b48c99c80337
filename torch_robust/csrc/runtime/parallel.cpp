// After each of its operators, torch's OpenMP workers spin for a while, and would take half of the
// processor from any threads of ours. So the work goes to those very workers, through the OpenMP
// runtime that torch has loaded. Without one, and after a fork, which leaves that runtime waiting
// for workers that no longer exist, plain threads are started for the call.
#include "parallel.h"

#include <dlfcn.h>
#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

namespace robust {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kBetweenPolls = std::chrono::milliseconds(50);
constexpr auto kNap = std::chrono::microseconds(200);
constexpr std::int64_t kTurnsPerThread = 32;  // so that problems of unequal cost even out

using OpenMP = void (*)(void (*work)(void*), void* data, unsigned threads, unsigned flags);
OpenMP openmp = reinterpret_cast<OpenMP>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
[[maybe_unused]] const int fork_handler =
    pthread_atfork(nullptr, nullptr, [] { openmp = nullptr; });

struct Stopped {};

struct Job {
  const std::int64_t count, turn;
  const std::function<void(std::int64_t)>& solve;
  const std::function<void()>& poll;
  const std::thread::id caller = std::this_thread::get_id();
  Clock::time_point polled = Clock::now();
  std::atomic<std::int64_t> next{0}, finished{0};
  std::atomic<bool> stopped{false};
  std::exception_ptr error = nullptr;

  void check() {
    if (stopped.load(std::memory_order_relaxed)) throw Stopped();
    if (std::this_thread::get_id() == caller && Clock::now() - polled > kBetweenPolls) {
      poll();
      polled = Clock::now();
    }
  }

  void take_turns() {
    for (std::int64_t first; (first = next.fetch_add(turn)) < count;) {
      const std::int64_t last = std::min(first + turn, count);
      for (std::int64_t problem = first; problem < last; ++problem) {
        check();
        solve(problem);
      }
      finished += last - first;
    }
  }

  // Only the caller's thread can notice Ctrl-C, so it keeps polling until the others are done.
  void wait() {
    for (const auto start = Clock::now(); finished < count; check()) {
      Clock::now() - start < 10 * kNap ? std::this_thread::yield()
                                       : std::this_thread::sleep_for(kNap);
    }
  }
};

thread_local Job* current = nullptr;

void work(void* data) noexcept {
  Job& job = *static_cast<Job*>(data);
  Job* const outer = std::exchange(current, &job);  // a signal handler may run a kernel too
  try {
    job.take_turns();
    if (std::this_thread::get_id() == job.caller) job.wait();
  } catch (...) {
    if (!job.stopped.exchange(true)) job.error = std::current_exception();
  }
  current = outer;
}

void work_on_new_threads(Job& job, int threads) {
  std::vector<std::thread> others;
  others.reserve(threads);
  try {
    while (int(others.size()) < threads - 1) others.emplace_back(work, &job);
  } catch (const std::system_error&) {  // those that did start share the work
  }
  work(&job);
  for (std::thread& other : others) other.join();
}

}  // namespace

void check_interrupt() { current->check(); }

void parallel_for(std::int64_t count, int threads, const std::function<void(std::int64_t)>& solve,
                  const std::function<void()>& poll) {
  Job job{count, std::max<std::int64_t>(count / (kTurnsPerThread * threads), 1), solve, poll};
  if (threads == 1 || count <= 1) {
    work(&job);
  } else if (openmp) {
    openmp(work, &job, threads, 0);  // a smaller team than torch's would end some of its workers
  } else {
    work_on_new_threads(job, int(std::min<std::int64_t>(threads, count)));
  }
  if (job.error) std::rethrow_exception(job.error);
}

}  // namespace robust
