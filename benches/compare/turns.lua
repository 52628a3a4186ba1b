-- Makes wrk work in turns, which can be far shorter than its one second, on connections that stay
-- open. Each line on stdin is a turn's length in seconds, or `stop`. Each turn ends with a line on
-- stdout: `turn:`, good replies, bad replies, the last bad status, and any latencies in µs.
--
-- Arguments: a file of requests, each ended by a NUL; the header that proves the token; the right
-- body; and, to time calls (on one connection only), the seconds from one to the next, or 0.

local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long seconds, nanoseconds; } timespec;
  int clock_gettime(int clock, timespec *time);
  int nanosleep(const timespec *time, timespec *left);
]])
local CLOCK_MONOTONIC, time = 1, ffi.new("timespec")

local function now()
  ffi.C.clock_gettime(CLOCK_MONOTONIC, time)
  return tonumber(time.seconds) + tonumber(time.nanoseconds) * 1e-9
end

local function sleep(seconds)
  time.seconds, time.nanoseconds = 0, seconds * 1e9
  ffi.C.nanosleep(time, nil)
end

local requests, sent, proof, right_body, pace = {}, -1
local good, bad, bad_status, latencies = 0, 0, 0, {}
local turn_ends, due, started = 0, 0, 0

function init(args)
  for text in assert(io.open(args[1])):read("*a"):gmatch("(%Z+)%z") do
    requests[#requests + 1] = text
  end
  proof, right_body, pace = args[2], args[3], tonumber(args[4])
end

local function await_turn()
  io.write(("\nturn: %d %d %d %s\n"):format(good, bad, bad_status, table.concat(latencies, " ")))
  io.flush()
  good, bad, latencies = 0, 0, {}
  local seconds = tonumber(io.read() or "stop")
  if not seconds then wrk.thread:stop() end
  due = now()
  turn_ends = due + (seconds or math.huge)
end

function request()
  sent = sent + 1
  -- wrk asks for one request at start, only to parse it.
  if sent == 0 then return requests[1] end
  local is_paced = pace and pace > 0
  if (is_paced and due or now()) >= turn_ends then await_turn() end
  started = now()
  if is_paced then
    -- A late call counts from when it was due, so a stall shows in every call that it held up.
    if started < due then
      sleep(due - started)
      started = now()
    else
      started = due
    end
    due = due + pace
  end
  return requests[sent % #requests + 1]
end

function response(status, headers, body)
  if pace then latencies[#latencies + 1] = string.format("%.1f", (now() - started) * 1e6) end
  if status == 200 and headers[proof] == "yes" and body == right_body then
    good = good + 1
  else
    bad, bad_status = bad + 1, status
  end
end

function done(summary)
  local errors = summary.errors
  io.write("socket errors: ", errors.connect + errors.read + errors.write, "\n")
end
