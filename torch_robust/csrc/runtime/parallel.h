// Shares a batch's problems among threads.
#pragma once

#include <cstdint>
#include <functional>

namespace robust {

// Calls solve(problem) once for each of `count` problems, on up to `threads` threads, of which
// the caller's is one. That thread also calls `poll` about twenty times a second. The first
// exception from either function stops the work, and is thrown again here.
void parallel_for(std::int64_t count, int threads, const std::function<void(std::int64_t)>& solve,
                  const std::function<void()>& poll);

}  // namespace robust
