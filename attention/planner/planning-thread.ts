// The entry of the thread that background.ts plans on.
import { serveCalls } from '../../jobs/remote-calls.js';
import { choosePeaked } from './peaked.js';
import { choosePlan } from './planner.js';

const functions = { choosePlan, choosePeaked };

export type PlanningFunctions = typeof functions;

serveCalls(functions);
