// From a table of numbers to the integer coefficients of plaintexts: the inverse special FFT, up to three stages a
// launch. The first launch gathers the slots, and the last rounds. The grid is butterflies × plaintexts.
//
// Each product and sum is that of he/native/cpu/slot_fft.hpp, and none is fused, so the integers are the host's.

#if defined(cl_khr_fp64) || !defined(__OPENCL_C_VERSION__)
#ifdef __OPENCL_C_VERSION__
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#pragma OPENCL FP_CONTRACT OFF
#endif

INLINE u32 half_word(const struct Slabs* slabs, global const struct Numbers* table, u64 index) {
  return pointer(slabs, table->address)[index / 2] >> (index % 2 * 32);
}

INLINE double number_at(const struct Slabs* slabs, global const struct Numbers* table, u64 index) {
  if (index >= table->count) return 0;
  if (table->width == 4) return as_float(half_word(slabs, table, index));
  return as_double(pointer(slabs, table->address)[index]);
}

INLINE double gathered(const struct Slabs* slabs, global const struct EncodeTask* task, u32 place, u32 offset) {
  const u32 own = (place + task->rotation) & ((1u << task->log_period) - 1), other = own + offset;
  if (task->outputs.count == 0) return number_at(slabs, &task->values, other);
  const int input = half_word(slabs, &task->inputs, other & (task->inputs.count - 1));
  const int output = half_word(slabs, &task->outputs, own & (task->outputs.count - 1));
  if (input < 0 || output < 0 || ((own ^ other) & task->row_bits) != 0) return 0;
  const u64 index = output * task->width + input;
  const double value = number_at(slabs, &task->values, index);
  return task->gains.count == 0 ? value : value * number_at(slabs, &task->gains, (u32)index % (u32)task->gains.count);
}

KERNEL(encode_slots) {
  const struct Slabs slabs = SLABS;
  global const struct EncodeTask* task = (global const struct EncodeTask*)(tasks + at);
  global const struct Offsets* offsets = (global const struct Offsets*)(task + 1) + get_global_id(1);
  const u32 log_period = task->log_period, period = 1u << log_period, low = task->low, stages = task->stages;
  const u32 t = get_global_id(0), first = (t >> low << (low + stages)) | (t & ((1u << low) - 1));
  if (t >= period >> stages) return;
  global u64* work = pointer(&slabs, task->work) + get_global_id(1) * 2 * period;
  global const u64* twiddles = pointer(&slabs, task->twiddles);

  double re[8], im[8];
#pragma unroll
  for (u32 j = 0; j < 8; j++) {
    const u32 place = first + (j << low);
    if (j >> stages) {
      re[j] = im[j] = 0;
    } else if (low + stages == log_period) {
      re[j] = gathered(&slabs, task, place, offsets->real);
      im[j] = offsets->has_imaginary ? gathered(&slabs, task, place, offsets->imaginary) : 0;
    } else {
      re[j] = as_double(work[place]);
      im[j] = as_double(work[period + place]);
    }
  }
#pragma unroll
  for (u32 step = 0; step < 3; step++) {
    const u32 stage = 2 - step, reach = 1u << (low + stage);
#pragma unroll
    for (u32 j = 0; j < 8; j++) {
      if (stage >= stages || j >> stages || j >> stage & 1) continue;
      const u32 k = j | 1 << stage, factor = reach + ((first + (j << low)) & (reach - 1));
      const double c = as_double(twiddles[2 * factor]), s = as_double(twiddles[2 * factor + 1]);
      const double x = re[j] - re[k], y = im[j] - im[k];
      re[j] += re[k];
      im[j] += im[k];
      re[k] = x * c + y * s;
      im[k] = y * c - x * s;
    }
  }

  global u64* integers = pointer(&slabs, task->integers) + get_global_id(1) * 2 * period;
#pragma unroll
  for (u32 j = 0; j < 8; j++) {
    const u32 place = first + (j << low);
    if (j >> stages) continue;
    if (low > 0) {
      work[place] = as_ulong(re[j]);
      work[period + place] = as_ulong(im[j]);
      continue;
    }
    u32 term = 0;
    for (u32 bit = 0; bit < log_period; bit++) term = 2 * term + (place >> bit & 1);
    integers[term] = (long)rint(re[j] * as_double(task->factor));
    integers[period + term] = (long)rint(im[j] * as_double(task->factor));
  }
}

#else

// Without doubles the host encodes, and never launches this.
KERNEL(encode_slots) {}

#endif
