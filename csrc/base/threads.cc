#include "base/threads.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace lowprec {
namespace {

#ifdef __x86_64__
constexpr std::uint64_t kFlushBits = 0x8040;
std::uint64_t float_mode() { return _mm_getcsr(); }
void set_float_mode(std::uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
#elif defined(__aarch64__)
constexpr std::uint64_t kFlushBits = 1 << 24;
std::uint64_t float_mode() {
  std::uint64_t mode = 0;
  asm volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
void set_float_mode(std::uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }
#else
constexpr std::uint64_t kFlushBits = 0;
std::uint64_t float_mode() { return 0; }
void set_float_mode(std::uint64_t /*mode*/) {}
#endif

// A thread spins this long before it sleeps, because a kernel's next pass usually starts sooner
// than a sleeping thread could wake.
constexpr std::chrono::microseconds kPatience{200};

thread_local bool in_a_task = false;

template <class Condition>
void wait_briefly(Condition condition) {
  const auto end = std::chrono::steady_clock::now() + kPatience;
  while (!condition() && std::chrono::steady_clock::now() < end) std::this_thread::yield();
}

// Each slot starts on a stretch of the tasks of its own, and then helps with the others. So tasks
// that are neighbours mostly share a thread, and what it has packed or cached.
struct Job {
  struct alignas(64) Stretch {
    std::atomic<Index> taken{0};
  };

  const std::function<void(Index, int)>& body;
  Index tasks;
  std::vector<Stretch> stretches;
  std::atomic<bool> is_open{true};
  std::atomic<int> helping{0};
  int slots = 1;
  std::atomic<bool> failed{false};
  std::exception_ptr error{};

  void work(int slot) {
    const FlushToZero flush;
    const auto count = static_cast<Index>(stretches.size());
    in_a_task = true;
    try {
      for (Index turn = 0; turn < count && is_open; ++turn) {
        const Index i = (slot + turn) % count;
        const Index first = tasks * i / count, end = tasks * (i + 1) / count;
        for (Index task = 0; (task = first + stretches[i].taken++) < end;) body(task, slot);
      }
    } catch (...) {
      if (!failed.exchange(true)) error = std::current_exception();
    }
    is_open = false;
    in_a_task = false;
  }
};

// Several ops may run at once. Their callers count as busy, so that helpers add no thread beyond
// the limit.
class Pool {
 public:
  std::atomic<int> limit{1};

  void run(Job& job) {
    std::unique_lock lock(mutex_);
    for (; helpers_ + 1 < limit; ++helpers_) std::thread([this] { help(); }).detach();
    jobs_.push_back(&job);
    ++busy_;
    announce(lock);
    job.work(0);
    lock.lock();
    jobs_.erase(std::find(jobs_.begin(), jobs_.end(), &job));
    --busy_;
    if (jobs_.empty()) {
      lock.unlock();
    } else {
      announce(lock);
    }
    const auto finished = [&] { return job.helping == 0; };
    wait_briefly(finished);
    lock.lock();
    done_.wait(lock, finished);
  }

 private:
  void announce(std::unique_lock<std::mutex>& lock) {
    ++announcements_;
    lock.unlock();
    work_.notify_all();
  }

  Job* open_job() {
    for (Job* job : jobs_) {
      if (busy_ < limit && job->slots < limit && job->is_open) return job;
    }
    return nullptr;
  }

  void help() {
    std::unique_lock lock(mutex_);
    while (true) {
      Job* job = open_job();
      if (job == nullptr) {
        const unsigned seen = announcements_;
        const auto news = [&] { return announcements_ != seen; };
        lock.unlock();
        wait_briefly(news);
        lock.lock();
        work_.wait(lock, news);
        continue;
      }
      const int slot = job->slots++;
      ++job->helping;
      ++busy_;
      lock.unlock();
      job->work(slot);
      lock.lock();
      --busy_;
      --job->helping;
      done_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable work_, done_;
  std::vector<Job*> jobs_;
  std::atomic<unsigned> announcements_{0};
  int helpers_ = 0, busy_ = 0;
};

Pool& pool() {
  static Pool* const instance = new Pool;  // Its threads outlive static destructors.
  return *instance;
}

}  // namespace

FlushToZero::FlushToZero() : before_(float_mode()) { set_float_mode(before_ | kFlushBits); }
FlushToZero::~FlushToZero() { set_float_mode(before_); }

void set_threads(int count) { pool().limit = std::max(count, 1); }
int threads() { return in_a_task ? 1 : pool().limit.load(); }

void parallel_for(Index tasks, const std::function<void(Index, int)>& body) {
  if (tasks < 2 || threads() == 1) {
    const FlushToZero flush;
    for (Index task = 0; task < tasks; ++task) body(task, 0);
    return;
  }
  Job job{body, tasks, std::vector<Job::Stretch>(std::min<Index>(tasks, threads()))};
  pool().run(job);
  if (job.error) std::rethrow_exception(job.error);
}

}  // namespace lowprec
